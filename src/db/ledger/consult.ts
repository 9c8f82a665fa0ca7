import { F2Error, messageOf } from '../../core/errors.js';
import type { Manifest } from '../../core/format/manifest/manifest-schema.js';
import { isDenied } from '../postgres/server-errors.js';
import type { Session } from '../postgres/session.js';
import type { TableName } from '../postgres/sql.js';
import { inSavepoint } from '../postgres/transaction.js';
import type { Job } from '../job/job.js';
import { tryClaim } from '../provider/claim.js';
import { readManifest } from '../provider/manifest-store.js';
import { ledgerVersion } from './migrate.js';
import { findLaterRuns, isUnfinished, listUnfinished, type Retirement, retireRuns, setOutcome } from './runs.js';
import { type CommittedRoot, savePin } from './pins.js';

/** Runs `work` if the database has a ledger, and fails if it cannot be reached. */
export function useLedger<T>(job: Job, work: (ledger: Session) => Promise<T>): Promise<T | undefined> {
  return job.transaction('ledger', async (ledger) => ((await ledgerVersion(ledger)) > 0 ? work(ledger) : undefined));
}

/** Uses the ledger if there is one. Unless it was asked for by name, no fault of it stands in the job's way. */
export async function consultLedger<T>(job: Job, work: (ledger: Session) => Promise<T>): Promise<T | undefined> {
  if (job.databases.ledger === false) return undefined;
  try {
    return await useLedger(job, work);
  } catch (error) {
    if (!(error instanceof F2Error) || error.kind === 'target') throw error;
    // A standby's ledger can be read, but not settled.
    if (job.databases.ledger !== undefined && error.sqlState !== '25006') throw error;
    if (!isDenied(error) && error.code !== 'CONNECTION_FAILED')
      job.warn(`The ledger was not consulted. ${error.problem}`);
    return undefined;
  }
}

/**
 * Finishes the record of runs whose agent died. A live run holds its table's claim, so one whose claim can be taken is
 * over, and the manifest shows whether it committed. `target` is in a `write` transaction.
 */
export async function settleRuns(ledger: Session, target: Session): Promise<void> {
  for (const { runId, ...table } of await listUnfinished(ledger, target.address)) {
    const outcome = await inSavepoint(target, false, async () => {
      if (!(await tryClaim(target, table))) return undefined;
      return (await readManifest(target, table))?.runId === runId ? 'succeeded' : 'interrupted';
    }).catch((error: unknown) => {
      // It may be another role's table.
      if (!isDenied(error)) throw error;
    });
    if (outcome && (await isUnfinished(ledger, runId))) await setOutcome(ledger, [runId], outcome);
  }
}

/** For each stored version, what the ledger knows of a later one. Undefined if there is no ledger to ask. */
export function askIfOutdated(
  job: Job,
  target: Session,
  manifests: Manifest[],
): Promise<(string | undefined)[] | undefined> {
  return consultLedger(job, async (ledger) =>
    (await findLaterRuns(ledger, target.address, manifests)).map((later, index) =>
      later
        ? `The provider serves run ${manifests[index]!.runId}, but run ${later.runId} replaced it at ${later.finishedAt}.`
        : undefined,
    ),
  );
}

/** For after the commit, which no fault of the ledger can take back. */
async function tellLedger(job: Job, work: (ledger: Session) => Promise<void>): Promise<void> {
  await consultLedger(job, work).catch((error: unknown) =>
    job.warn(`The work is done, but the ledger does not say so. ${messageOf(error)}`),
  );
}

export async function noteRetired(job: Job, address: string, tables: TableName[], why: Retirement): Promise<void> {
  if (tables.length > 0) await tellLedger(job, (ledger) => retireRuns(ledger, address, tables, why));
}

export async function pinRoots(job: Job, roots: CommittedRoot[]): Promise<void> {
  for (const root of roots) await tellLedger(job, (ledger) => savePin(ledger, root));
}
