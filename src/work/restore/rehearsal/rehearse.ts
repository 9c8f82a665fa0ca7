import { hasCode } from '../../../core/errors.js';
import { listSome } from '../../../core/limits.js';
import type { Database } from '../../../db/postgres/database.js';
import { type Job, runJob } from '../../../db/job/job.js';
import type { ProgressEvent } from '../../../db/job/options.js';
import { warnIfAtProvider } from '../../../db/job/provider-warning.js';
import type { StoredSet } from '../../read/stored-set.js';
import { restoreDatabase, withoutPgDump } from '../database/restore-database.js';
import { labelOf } from '../engine/omissions.js';
import { compareWithRecord } from './read-definitions.js';
import { withScratchDatabase } from './rehearsal-database.js';
import { findUntried } from './untried.js';

// Proving that what is stored can be restored, by restoring it.

export interface Rehearsal {
  ok: boolean;
  /** How the restore failed, or how it differs from what was stored. */
  problems: string[];
  /** What the role may not make on that server, and what needs it. Absent if there is none. */
  untried?: string[];
}

export interface RehearsalRequest {
  /** A database on the server to use. */
  on: Database | undefined;
  threads: number;
  pgDump?: string;
}

type Findings = Omit<Rehearsal, 'ok'>;

const FAILURES = ['CANNOT_RESTORE', 'READ_BACK_FAILED', 'TAMPERED', 'ALREADY_EXISTS', 'TOO_MANY_LOCKS'];

/** The restore reads every table back, which proves the rows. */
async function restoreAndCompare(
  job: Job,
  scratch: Job,
  set: StoredSet,
  { threads, pgDump }: RehearsalRequest,
): Promise<Findings> {
  const restored = await restoreDatabase(scratch, set, { threads });
  const { omissions } = restored;
  const definition = set.record!.definition!;
  const { excuses, labels } = findUntried(definition, restored);
  const problems = omissions
    .filter((each) => !excuses(each))
    .map(({ object, reason }) => `${labelOf(object)}: ${reason}`);
  for (const warning of withoutPgDump(definition)) job.warn(warning);
  const excused = omissions.filter(excuses);
  const untried = [...new Set(excused.map(({ object, reason }) => `${labelOf(object)}: ${reason}`))];
  if (untried.length > 0) {
    const names = listSome([...new Set(excused.map(({ object }) => labelOf(object)))]);
    job.warn(
      `The rehearsal could not try all of these, for lack of privileges, roles or excluded rows: ${names}. --json has the reasons.`,
    );
  }
  const found = await compareWithRecord(scratch, set.record!, set.choice, { strictness: 'reloaded', pgDump });
  if (typeof found === 'string') job.warn(`The rehearsal made the definitions, but did not compare them. ${found}`);
  else {
    const known = new Set([...labels, ...omissions.map(({ object }) => labelOf(object))]);
    const add = (differing: string[], what: string): number =>
      problems.push(...differing.flatMap((label) => (known.has(label) ? [] : `${label}: ${what}`)));
    add(found.removed, 'it is missing');
    add(found.changed, 'it differs');
    // Every new database has a `public`.
    add(
      found.added.filter((label) => label !== 'schema public'),
      'it was not stored',
    );
  }
  return { problems, ...(untried.length > 0 && { untried }) };
}

export async function rehearse(job: Job, set: StoredSet, request: RehearsalRequest): Promise<Rehearsal> {
  const common = { ...job.passwords, lockTimeout: job.lockTimeoutSeconds, signal: job.signal, ledger: false as const };
  const onProgress = (event: ProgressEvent): void => {
    if (event.type === 'warning') job.warn(event.message);
  };
  const restoreIn = (source: string): Promise<Findings> =>
    runJob({ ...common, source }, (scratch) => restoreAndCompare(job, scratch, set, request)).catch(
      (error: unknown) => {
        if (!hasCode(error, ...FAILURES)) throw error;
        return { problems: [`The restore failed. ${error.problem} [${error.code}]`] };
      },
    );
  const locale = set.record?.definition?.origin?.locale ?? '';
  const findings = await runJob({ ...common, source: request.on, onProgress }, async (server) => {
    if (request.on !== job.databases.source) {
      const session = await server.connect('source');
      await warnIfAtProvider(job, '--rehearse-on', session, set.view.session);
      await server.disconnect(session);
    }
    return withScratchDatabase(server, locale, restoreIn);
  });
  return { ok: findings.problems.length === 0, ...findings };
}
