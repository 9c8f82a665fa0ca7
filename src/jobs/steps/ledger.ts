import type { Manifest } from '../../cipher/manifest-schema.js';
import { F2Error } from '../../errors.js';
import { ledgerVersion } from '../../postgres/ledger/migrate.js';
import { findLaterRun, isUnfinished, listUnfinished, setOutcome } from '../../postgres/ledger/runs.js';
import { readManifest } from '../../postgres/manifest-store.js';
import type { Session } from '../../postgres/session.js';
import { tryClaim } from '../../postgres/stored-table.js';
import { inSavepoint } from '../../postgres/transaction.js';
import type { Job } from '../job.js';

/** Whether the role or the server allows no ledger, as opposed to something having gone wrong. */
export function isDenied(error: unknown): boolean {
  return (
    error instanceof F2Error &&
    (error.code === 'LEDGER_UNAVAILABLE' || ['42501', '25006'].includes(error.sqlState ?? ''))
  );
}

/** Runs `work` if the database has a ledger, and fails if it cannot be reached. */
export function useLedger<T>(job: Job, work: (ledger: Session) => Promise<T>): Promise<T | undefined> {
  return job.transaction('ledger', async (ledger) => ((await ledgerVersion(ledger)) > 0 ? work(ledger) : undefined));
}

/** Uses the ledger if there is one. Unless it was asked for by name, no fault of it stands in the job's way. */
export async function consultLedger<T>(job: Job, work: (ledger: Session) => Promise<T>): Promise<T | undefined> {
  if (job.options.ledger === false) return undefined;
  try {
    return await useLedger(job, work);
  } catch (error) {
    if (!(error instanceof F2Error) || error.kind === 'target') throw error;
    // A standby's ledger can be read, but not settled.
    if (job.options.ledger !== undefined && error.sqlState !== '25006') throw error;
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
    if (outcome && (await isUnfinished(ledger, runId))) await setOutcome(ledger, runId, outcome);
  }
}

/** Whether the ledger knows of a later version than the stored one. Undefined if there is no ledger to ask. */
export function askIfOutdated(
  job: Job,
  target: Session,
  manifest: Manifest,
): Promise<{ problem?: string } | undefined> {
  return consultLedger(job, async (ledger) => {
    const { runId, createdAt, target: table } = manifest;
    const later = await findLaterRun(ledger, { runId, createdAt, table, addresses: [target.address, table.address] });
    return {
      problem: later && `The provider serves run ${runId}, but run ${later.runId} replaced it at ${later.finishedAt}.`,
    };
  });
}
