// Stamps as the ledger keeps them: in an envelope that only their run's data key opens, so that no others pass for them.
import { deriveKey } from '../../../core/format/cipher/run-keys.js';
import { closeEnvelope, openEnvelope } from '../../../core/format/manifest/envelope.js';
import type { OpenedManifest } from '../../../core/format/manifest/manifest.js';
import { bufferOf } from '../../../core/rows/bytes.js';
import type { Stamps } from '../../../db/source/stamps/take-stamps.js';

/** It comes first, as a line of JSON. Each heap's counts and sums follow. */
interface Heading extends Omit<Stamps, 'blocks'> {
  heaps?: { footing: string; blockCount: number }[];
}

export function sealStamps({ manifest, dataKey }: OpenedManifest, { blocks, ...whole }: Stamps): Buffer {
  const heaps = blocks?.map(({ footing, counts }) => ({ footing, blockCount: counts.length }));
  const heading = Buffer.from(`${JSON.stringify({ ...whole, heaps } satisfies Heading)}\n`);
  const arrays = (blocks ?? []).flatMap(({ counts, sums }) => [bufferOf(counts), bufferOf(sums)]);
  return closeEnvelope(deriveKey(dataKey, 'stamps'), Buffer.concat([heading, ...arrays]), manifest.runId);
}

export function openStamps({ manifest, dataKey }: OpenedManifest, sealed: Buffer): Stamps | undefined {
  const bytes = openEnvelope(deriveKey(dataKey, 'stamps'), sealed, manifest.runId);
  if (!bytes) return undefined;
  let at = bytes.indexOf('\n') + 1;
  const { heaps, ...whole } = JSON.parse(bytes.toString('utf8', 0, at)) as Heading;
  const blocks = heaps?.map(({ footing, blockCount }) => {
    const [counts, sums] = [new Uint16Array(blockCount), new BigUint64Array(blockCount)];
    for (const array of [counts, sums]) at += bytes.copy(bufferOf(array), 0, at);
    return { footing, counts, sums };
  });
  return { ...whole, blocks };
}
