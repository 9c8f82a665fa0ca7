import { TAG_BYTES } from '../../core/format/cipher/cmac.js';
import { addSums, sumOfBlocks } from '../../core/format/cipher/multiset-sum.js';
import type { RunKeys } from '../../core/format/cipher/run-keys.js';
import type { Job } from '../job/job.js';
import { readAllText, type Source } from './source.js';

export interface Fingerprint {
  rows: number;
  sum: bigint;
}

export function addToFingerprint(fingerprint: Fingerprint, digests: DataView): void {
  fingerprint.rows += digests.byteLength / TAG_BYTES;
  fingerprint.sum = addSums(fingerprint.sum, sumOfBlocks(digests));
}

/** Stands for exactly the multiset of a table's rows, under one data key. */
export async function fingerprintOf(job: Job, source: Source, keys: RunKeys): Promise<Fingerprint> {
  const fingerprint = { rows: 0, sum: 0n };
  for await (const batch of readAllText(source)) {
    addToFingerprint(fingerprint, keys.digests(batch));
    await job.advance(batch.rowCount);
  }
  return fingerprint;
}
