import { isDeepStrictEqual } from 'node:util';
import { F2Error } from '../../core/errors.js';
import { consultLedger, settleRuns, useLedger } from '../../db/ledger/consult.js';
import { type LastRehearsal, listRehearsals } from '../../db/ledger/rehearsals.js';
import { type LastRun, listLastRuns } from '../../db/ledger/last-runs.js';
import { WHOLE_SCHEMA } from '../../db/ledger/runs.js';
import { resolveEndpoints } from '../../db/postgres/connection/resolve.js';
import { displayName, isAmong, type TableName } from '../../db/postgres/sql.js';
import { type Job, runJob } from '../../db/job/job.js';
import type { JobOptions } from '../../db/job/options.js';
import { durationParser } from '../../db/job/settings.js';
import { isTakenBy, tableChoice } from '../../db/job/table-choice.js';
import { namingOf } from '../../db/provider/target-name.js';
import { asksToRehearse } from '../commands/verify.js';
import { type Config, type ConfigEntry, labelOf, targetsOf } from './config/config.js';
import { configOf } from './config/load.js';
import { judgeRehearsals, judgeRuns, type StatusProblem } from './judge-status.js';

export interface StatusOptions extends JobOptions {
  /** Show this configuration's tables, rather than all that the ledger knows. */
  config?: string | Config;
  /** Such as `26h`: a table whose last successful run began earlier is a problem. */
  maxAge?: string;
}

export interface TableStatus extends Partial<
  Omit<LastRun, 'outcome' | 'sourceSchema' | 'sourceTable' | 'targetSchema' | 'targetTable' | 'retired' | 'isAgentGone'>
> {
  table: string;
  target: string;
  outcome: LastRun['outcome'] | 'never';
}

export interface StatusResult {
  /** False if a last run failed, is too old or never was. */
  ok: boolean;
  problems: StatusProblem[];
  /** Those that are kept current. */
  tables: TableStatus[];
  /** Those that have left the source, and whose last version is still stored. */
  dropped: TableStatus[];
  rehearsals: LastRehearsal[];
}

const isUnfinished = ({ outcome }: LastRun): boolean => outcome === 'running' || outcome === 'committing';

/** The provider's address, if its locks and manifests could be asked how the unfinished runs ended. */
async function settleAtProvider(job: Job): Promise<string | undefined> {
  try {
    return await job.transaction('target', (target) =>
      consultLedger(job, async (ledger) => {
        await settleRuns(ledger, target);
        return target.address;
      }),
    );
  } catch (error) {
    if (!(error instanceof F2Error)) throw error;
    job.warn(`The provider could not be asked about an unfinished run. ${error.problem}`);
    return undefined;
  }
}

async function lastRuns(job: Job): Promise<LastRun[]> {
  const isAtSource = job.databases.ledger === undefined;
  const list = async (): Promise<LastRun[]> =>
    (await useLedger(job, (ledger) => listLastRuns(ledger, isAtSource))) ?? [];
  const runs = await list();
  if (!runs.some(isUnfinished)) return runs;
  const settled = await settleAtProvider(job);
  return (await list()).map((run) =>
    run.isAgentGone && run.targetAddress !== settled
      ? { ...run, outcome: 'interrupted', lastEnding: 'interrupted' }
      : run,
  );
}

const targetOf = ({ targetSchema, targetTable }: LastRun): TableName => ({ schema: targetSchema, name: targetTable });

function statusOf(run: LastRun): TableStatus {
  const { sourceSchema, sourceTable, targetSchema, targetTable, ...rest } = {
    ...run,
    retired: undefined,
    isAgentGone: undefined,
  };
  const table = sourceSchema === null ? sourceTable : displayName({ schema: sourceSchema, name: sourceTable });
  return { table, target: displayName({ schema: targetSchema, name: targetTable }), ...rest };
}

const isWholeSchema = ({ sourceTable }: LastRun): boolean => sourceTable === WHOLE_SCHEMA;

/** A run on a schema that failed before it knew the tables matters only until a later run of one of them has ended. */
function withoutOvertaken(runs: LastRun[]): LastRun[] {
  const overtakes = (later: LastRun, run: LastRun): boolean =>
    [later.sourceSchema, WHOLE_SCHEMA].includes(run.sourceSchema) &&
    later.targetSchema === run.targetSchema &&
    later.ageSeconds < run.ageSeconds &&
    !isUnfinished(later);
  return runs.filter((run) => !isWholeSchema(run) || !runs.some((later) => overtakes(later, run)));
}

function isOfEntry(entry: ConfigEntry): (run: LastRun) => boolean {
  const choice = tableChoice(entry);
  const [isTaken, targets] = [isTakenBy(choice), targetsOf(entry)];
  if (choice.scope)
    return (run) =>
      run.targetSchema === targets[0]!.schema && isTaken({ schema: run.sourceSchema ?? '', name: run.sourceTable });
  return (run) => isAmong(targets)(targetOf(run));
}

/** Two entries may store the same table with two providers. Runs at another address count only if the entry's has none. */
function atOwnProvider({ source = '', target = source }: ConfigEntry, runs: LastRun[]): LastRun[] {
  if (typeof target !== 'string') return runs;
  const addresses = resolveEndpoints(target, target !== source).map(
    ({ address, port, database }) => `${address}:${port}/${database}`,
  );
  const isOwn = ({ targetAddress }: LastRun): boolean => addresses.includes(targetAddress ?? '');
  return runs.some(isOwn) ? runs.filter((run) => isOwn(run) || run.targetAddress === null) : runs;
}

function statusOfEntry(entry: ConfigEntry, runs: LastRun[]): TableStatus[] {
  const { names, scope } = tableChoice(entry);
  const targets = targetsOf(entry);
  const never = (table: string, target: TableName): TableStatus => ({
    table,
    target: displayName(target),
    outcome: 'never',
  });
  if (scope) return runs.length > 0 ? runs.map(statusOf) : [never(labelOf(entry), targets[0]!)];
  return targets.map((target, index) => {
    const [last] = runs
      .filter((run) => displayName(targetOf(run)) === displayName(target))
      .sort((a, b) => a.ageSeconds - b.ageSeconds);
    return last ? statusOf(last) : never(names[index]!, target);
  });
}

/** Only an entry that asks for rehearsals is judged by them. */
function judgeRehearsalsOf(
  entry: ConfigEntry | undefined,
  rehearsals: LastRehearsal[],
  maxAge: number,
): StatusProblem[] {
  if (!entry) return judgeRehearsals(rehearsals, Infinity);
  if (entry.table !== undefined || !asksToRehearse(entry)) return [];
  const { schemas } = tableChoice(entry).scope!;
  const [last] = rehearsals
    .filter((each) => isDeepStrictEqual(each.schemas ?? 'all', schemas === 'all' ? schemas : schemas.toSorted()))
    .sort((a, b) => a.ageSeconds - b.ageSeconds);
  return last ? judgeRehearsals([last], maxAge) : [{ subject: labelOf(entry), of: 'rehearsal', reason: 'never' }];
}

/** Of one entry, or with none of all that the ledger knows. `maxAge` is in seconds. */
export async function statusFrom(job: Job, entry: ConfigEntry | undefined, maxAge = Infinity): Promise<StatusResult> {
  const isKept = job.databases.ledger !== false || !entry;
  const all = isKept ? await lastRuns(job) : [];
  const runs = withoutOvertaken(entry ? atOwnProvider(entry, all.filter(isOfEntry(entry))) : all);
  const current = runs.filter(({ retired }) => retired === null);
  const dropped = runs.filter(({ retired }) => retired === 'dropped').map(statusOf);
  const rehearsals = ((isKept && (await useLedger(job, listRehearsals))) || []).filter(
    ({ targetSchema }) => !entry || (tableChoice(entry).scope && targetSchema === namingOf(entry).schema),
  );
  const listed = entry ? statusOfEntry(entry, current) : current.map(statusOf);
  const tables = listed.filter(({ target }) => !dropped.some((other) => other.target === target));
  // A table that an entry names is still expected after it was dropped.
  const problems = [...judgeRuns(entry ? listed : tables, maxAge), ...judgeRehearsalsOf(entry, rehearsals, maxAge)];
  if (listed.length === 0) problems.push({ subject: 'any table', of: 'run', reason: 'never' });
  return { ok: problems.length === 0, problems, tables, dropped, rehearsals };
}

/** Each table's last run, and the last rehearsals, from the ledger. */
export async function status(options: StatusOptions = {}): Promise<StatusResult> {
  const maxAge = options.maxAge === undefined ? undefined : durationParser('max-age')(options.maxAge);
  if (options.config === undefined) return runJob(options, (job) => statusFrom(job, undefined, maxAge));
  const { onProgress, signal } = options;
  const results: StatusResult[] = [];
  for (const entry of configOf(options.config).tables)
    results.push(await runJob({ ...entry, onProgress, signal }, (job) => statusFrom(job, entry, maxAge)));
  const rehearsals = new Map(
    results
      .flatMap((result) => result.rehearsals)
      .map((each) => [JSON.stringify([each.schemas, each.targetAddress, each.targetSchema]), each]),
  );
  return {
    ok: results.every(({ ok }) => ok),
    problems: results.flatMap(({ problems }) => problems),
    tables: results.flatMap(({ tables }) => tables),
    dropped: results.flatMap(({ dropped }) => dropped),
    rehearsals: [...rehearsals.values()],
  };
}
