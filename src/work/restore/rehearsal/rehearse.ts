import { hasCode } from '../../../core/errors.js';
import type { Database } from '../../../db/postgres/database.js';
import { type Job, runJob } from '../../../db/job/job.js';
import type { ProgressEvent } from '../../../db/job/options.js';
import type { StoredSet } from '../../read/stored-set.js';
import { restoreDatabase } from '../database/restore-database.js';
import { compareWithRecord } from './read-definitions.js';
import { withScratchDatabase } from './scratch-database.js';

// Proving that what is stored can be restored, by restoring it.

export interface Rehearsal {
  ok: boolean;
  /** How the restore failed, or how it differs from what was stored. */
  problems: string[];
}

export interface RehearsalRequest {
  /** A database on the server to use. */
  on: Database | undefined;
  threads: number;
  pgDump?: string;
}

const FAILURES = ['CANNOT_RESTORE', 'READ_BACK_FAILED', 'TAMPERED', 'ALREADY_EXISTS', 'TOO_MANY_LOCKS'];

/** The restore reads every table back, which proves the rows. */
async function restoreAndCompare(
  job: Job,
  scratch: Job,
  set: StoredSet,
  { threads, pgDump }: RehearsalRequest,
): Promise<string[]> {
  const { leftOut } = await restoreDatabase(scratch, set, threads);
  const unmade = leftOut.filter(({ reason }) => reason !== undefined);
  const problems = unmade.map(({ object, reason }) => `${object}: ${reason!}`);
  if (unmade.length < leftOut.length)
    job.warn(scratch.report.warnings.find((warning) => warning.includes('without pg_dump'))!);
  const found = await compareWithRecord(scratch, set.record!, set.choice, { likeness: 'reloaded', pgDump });
  if (typeof found === 'string') {
    job.warn(`The rehearsal made the definitions, but did not compare them. ${found}`);
    return problems;
  }
  const named = new Set(unmade.map(({ object }) => object));
  const each = (labels: string[], what: string): string[] =>
    labels.flatMap((label) => (named.has(label) ? [] : `${label}: ${what}`));
  // Every new database has it.
  const added = found.added.filter((label) => label !== 'schema public');
  return [
    ...problems,
    ...each(found.removed, 'it is missing'),
    ...each(found.changed, 'it differs'),
    ...each(added, 'it was not stored'),
  ];
}

export async function rehearse(job: Job, set: StoredSet, request: RehearsalRequest): Promise<Rehearsal> {
  const common = { lockTimeout: job.lockTimeoutSeconds, signal: job.signal, ledger: false as const };
  const onProgress = (event: ProgressEvent): void => {
    if (event.type === 'warning') job.warn(event.message);
  };
  const restoreIn = (source: string): Promise<string[]> =>
    runJob({ ...common, source }, (scratch) => restoreAndCompare(job, scratch, set, request)).catch(
      (error: unknown) => {
        if (!hasCode(error, ...FAILURES)) throw error;
        return [`The restore failed. ${error.problem} [${error.code}]`];
      },
    );
  const locale = set.record?.definition?.origin?.locale ?? '';
  const problems = await runJob({ ...common, source: request.on, onProgress }, (server) =>
    withScratchDatabase(server, locale, restoreIn),
  );
  return { ok: problems.length === 0, problems };
}
