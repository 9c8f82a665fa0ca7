import { TAG_BYTES } from '../../core/format/cipher/cmac.js';
import { addSums } from '../../core/format/cipher/multiset-sum.js';
import { tampered } from '../../core/errors.js';
import { formatCount } from '../../core/limits.js';
import { sealEndOf } from '../../db/provider/lookup-index/index-keys.js';
import type { Matches } from '../../db/provider/lookup-index/read-index.js';
import { type OpenedManifest, storedRowCount } from '../../core/format/manifest/manifest.js';
import type { Session } from '../../db/postgres/session.js';
import { displayName } from '../../db/postgres/sql.js';
import { fromHex } from '../../core/fds/column-set.js';
import { runCipher } from '../../db/job/cipher-pool.js';
import { cipherSetup, type DecryptedRows } from '../../core/format/cipher/cipher-tasks.js';
import { NumberSet } from '../../core/rows/number-set.js';
import type { RowBatch } from '../../core/rows/row-batch.js';
import type { Job } from '../../db/job/job.js';
import { addToFingerprint, type Fingerprint } from '../../db/source/fingerprint.js';
import { fetchRows, readNumberedRows, readStoredRows, type RowPlace } from '../../db/provider/stored-rows.js';

/** An encrypted table with its authenticated manifest, in a transaction that keeps the two together. */
export interface Stored extends OpenedManifest {
  session: Session;
  table: RowPlace;
}

export function matchesSource({ manifest }: OpenedManifest, { rows, sum }: Fingerprint): boolean {
  return rows === manifest.rows.source && sum === fromHex(manifest.sourceSum);
}

/**
 * Reads, authenticates and decrypts every stored row. Each row that it yields is genuine, but only its end proves that
 * none is missing, repeated or out of date: act on nothing before then.
 */
export async function* readStored(
  job: Job,
  stored: Stored,
  options: { threads: number; byNumber?: boolean; wanted?: number[] },
): AsyncGenerator<DecryptedRows & { fields: RowBatch }> {
  const { session, table, manifest, dataKey } = stored;
  const expected = storedRowCount(stored);
  const wrongCount = (count: string): Error =>
    tampered(`${displayName(table)} holds ${count} the ${formatCount(expected)} rows that were sent.`);
  const setup = { ...cipherSetup(dataKey, manifest), wanted: options.wanted };
  const batches = readStoredRows(session, table, manifest, options.byNumber ?? false);
  const real = { rows: 0, sum: 0n };
  let rows = 0;
  let sealSum = 0n;
  for await (const [fields, opened] of runCipher(job, 'open', setup, options.threads, batches)) {
    if ('problem' in opened) throw tampered(opened.problem);
    if ((rows += fields.rowCount) > expected) throw wrongCount('more than');
    sealSum = addSums(sealSum, opened.sealSum);
    addToFingerprint(real, opened.digests);
    yield { ...opened, fields };
    await job.advance(fields.rowCount);
  }
  if (rows < expected) throw wrongCount(`${formatCount(rows)} of`);
  if (sealSum !== fromHex(manifest.sealSum) || !(options.wanted ?? matchesSource(stored, real))) {
    throw tampered(`In ${displayName(table)}, some rows were replaced by copies of others or by earlier rows.`);
  }
}

/** For more rows, one scan with a bitmap is quicker than a look-up for each. */
const MOST_FETCHED_BY_NUMBER = 2000;

/** Reads, authenticates and decrypts exactly the rows that an index gave. Only its end proves that none is missing. */
export async function* readMatches(
  job: Job,
  stored: Stored,
  matches: Matches,
  wanted: number[],
): AsyncGenerator<DecryptedRows> {
  if (matches.size === 0) return;
  const { session, table, manifest, dataKey } = stored;
  const wrong = (what: string): Error =>
    tampered(`${displayName(table)} ${what} that its index lists.`, 'sync --check repairs it.');
  const open = new Map(matches);
  const numbers = new NumberSet(manifest.rows.nextNumber);
  for (const number of matches.keys()) numbers.add(number);
  const batches =
    matches.size > MOST_FETCHED_BY_NUMBER
      ? readNumberedRows(session, table, manifest, numbers)
      : fetchRows(session, table, manifest, [...matches.keys()]);
  for await (const [, opened] of runCipher(job, 'open', { ...cipherSetup(dataKey, manifest), wanted }, 1, batches)) {
    if ('problem' in opened) throw tampered(opened.problem);
    opened.numbers.forEach((number, row) => {
      if (open.get(number) !== sealEndOf(opened.tags, TAG_BYTES * (row + 1))) throw wrong('gave other rows than those');
      open.delete(number);
    });
    yield opened;
    await job.advance(opened.marks.length);
  }
  if (open.size > 0) throw wrong('lacks rows');
}

export async function checkStored(job: Job, stored: Stored, threads: number): Promise<void> {
  const batches = readStored(job, stored, { threads });
  while (!(await batches.next()).done);
}
