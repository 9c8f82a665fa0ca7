import { fromHex } from '../../core/fds/column-set.js';
import { addSums } from '../../core/format/cipher/multiset-sum.js';
import { intactRows } from '../../core/format/cipher/open-rows.js';
import { RunKeys } from '../../core/format/cipher/run-keys.js';
import { tampered } from '../../core/errors.js';
import { listBlockSpans } from '../../db/ledger/blocks.js';
import { consultLedger } from '../../db/ledger/consult.js';
import { formatCount } from '../../core/limits.js';
import type { Manifest } from '../../core/format/manifest/manifest-schema.js';
import { runCipher } from '../../db/job/cipher-pool.js';
import { type DecryptedRows, cipherSetup } from '../../core/format/cipher/cipher-tasks.js';
import { NumberSet } from '../../core/rows/number-set.js';
import type { RowBatch } from '../../core/rows/row-batch.js';
import type { Spool } from '../../core/rows/spill/spool.js';
import type { Job } from '../../db/job/job.js';
import { addToFingerprint } from '../../db/source/fingerprint.js';
import { countStoredRows, readSoundRows } from '../../db/provider/stored-rows.js';
import { matchesSource, type Stored } from './read-stored.js';
import { spoolRows } from './recover-rows.js';
import type { Losses } from './result.js';

/** The row numbers that deltas have deleted. A format-1 manifest does not list them, but the ledger may. */
async function departedNumbers(job: Job, { runId, rows, departed }: Manifest): Promise<(number: number) => boolean> {
  const listed = new NumberSet(rows.nextNumber, departed);
  const isListed = departed !== undefined || rows.nextNumber - 1 === rows.source + rows.added;
  const blocks = isListed ? undefined : await consultLedger(job, (ledger) => listBlockSpans(ledger, runId));
  if (!blocks?.length) return (number) => listed.has(number);
  const held = new NumberSet(rows.nextNumber);
  for (const { first, last, gaps } of blocks) {
    const skipped = new Set(gaps);
    for (let number = first; number <= last; number++) if (!skipped.has(number)) held.add(number);
  }
  return (number) => !held.has(number);
}

/** Hands `take` each stored row of this version whose seal holds, once, and counts what is missing. */
async function sift(
  job: Job,
  stored: Stored,
  threads: number,
  take: (rows: AsyncGenerator<DecryptedRows>) => Promise<void>,
): Promise<Losses> {
  const { session, table, manifest, dataKey } = stored;
  const keys = new RunKeys(dataKey);
  const hasDeparted = await departedNumbers(job, manifest);
  const seen = new NumberSet(manifest.rows.nextNumber);
  // A higher number is from a later delta, whose manifest is not the one at hand.
  const wanted = (number: number): boolean =>
    number < manifest.rows.nextNumber && !hasDeparted(number) && seen.add(number);
  const real = { rows: 0, sum: 0n };
  let [intact, sealSum] = [0, 0n];

  async function* sifted(): AsyncGenerator<RowBatch> {
    for await (const fields of readSoundRows(session, table, manifest)) {
      const kept = intactRows(fields, keys, wanted);
      intact += kept.rowCount;
      if (kept.rowCount > 0) yield kept;
      await job.advance(fields.rowCount);
    }
  }
  async function* opened(): AsyncGenerator<DecryptedRows> {
    const setup = cipherSetup(dataKey, manifest);
    for await (const [, rows] of runCipher(job, 'open', setup, threads, sifted())) {
      if ('problem' in rows) throw tampered(rows.problem);
      addToFingerprint(real, rows.digests);
      sealSum = addSums(sealSum, rows.sealSum);
      yield rows;
    }
  }
  await take(opened());

  const lost = Math.max(0, manifest.rows.source - real.rows);
  const lostAdded = manifest.rows.added - (intact - real.rows);
  const rejected = (await countStoredRows(session, table)) - intact;
  const problems = [
    lost > 0 && `Source rows that are missing or damaged: ${formatCount(lost)}.`,
    lostAdded > 0 && `Added rows that are missing or damaged, and held no data: ${formatCount(lostAdded)}.`,
    rejected > 0 && `Stored rows left out as changed, repeated or from another version: ${formatCount(rejected)}.`,
    lost === 0 &&
      !matchesSource(stored, real) &&
      'Some restored rows are ones that a sync had deleted; only the ledger can tell which.',
  ].filter((problem) => problem !== false);
  if (problems.length === 0 && sealSum !== fromHex(manifest.sealSum))
    problems.push(
      'Some stored rows are genuine, but from a sync that was undone: their seals are not the ones that were sent.',
    );
  return { lost, problems };
}

export async function salvageRows(
  job: Job,
  stored: Stored,
  threads: number,
  withRowId: boolean,
): Promise<Losses & { spool: Spool }> {
  let spool!: Spool;
  const losses = await sift(
    job,
    stored,
    threads,
    async (rows) => void (spool = await spoolRows(job, stored, rows, withRowId)),
  );
  return { ...losses, spool };
}

export function surveyDamage(job: Job, stored: Stored, threads: number): Promise<Losses> {
  return sift(job, stored, threads, async (rows) => {
    while (!(await rows.next()).done);
  });
}
