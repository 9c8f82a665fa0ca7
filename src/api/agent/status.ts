import { isDeepStrictEqual } from 'node:util';
import { F2Error } from '../../core/errors.js';
import { consultLedger, settleRuns, useLedger } from '../../db/ledger/consult.js';
import { type LastRehearsal, listRehearsals } from '../../db/ledger/rehearsals.js';
import { type LastRun, listLastRuns, WHOLE_SCHEMA } from '../../db/ledger/runs.js';
import { displayName, isAmong, type TableName } from '../../db/postgres/sql.js';
import { type Job, runJob } from '../../db/job/job.js';
import type { JobOptions } from '../../db/job/options.js';
import { isTakenBy, tableChoice } from '../../db/job/table-choice.js';
import { namingOf } from '../../db/provider/target-name.js';
import { type Config, type ConfigEntry, labelOf, targetsOf } from './config/config.js';
import { configOf } from './config/load.js';

export interface StatusOptions extends JobOptions {
  /** Show this configuration's tables, rather than all that the ledger knows. */
  config?: string | Config;
}

export interface TableStatus extends Partial<
  Omit<LastRun, 'outcome' | 'sourceSchema' | 'sourceTable' | 'targetSchema' | 'targetTable' | 'retired'>
> {
  table: string;
  target: string;
  outcome: LastRun['outcome'] | 'never';
}

export interface StatusResult {
  /** Those that are kept current. */
  tables: TableStatus[];
  /** Those that have left the source, and whose last version is still stored. */
  dropped: TableStatus[];
  rehearsals: LastRehearsal[];
}

async function lastRuns(job: Job): Promise<LastRun[]> {
  const isAtSource = job.databases.ledger === undefined;
  const list = async (): Promise<LastRun[]> =>
    (await useLedger(job, (ledger) => listLastRuns(ledger, isAtSource))) ?? [];
  const runs = await list();
  if (!runs.some(({ outcome }) => outcome === 'running' || outcome === 'committing')) return runs;
  try {
    await job.transaction('target', (target) => consultLedger(job, (ledger) => settleRuns(ledger, target)));
  } catch (error) {
    if (!(error instanceof F2Error)) throw error;
    job.warn(`A run shown as unfinished may have ended. ${error.problem}`);
  }
  return list();
}

const targetOf = ({ targetSchema, targetTable }: LastRun): TableName => ({ schema: targetSchema, name: targetTable });

function statusOf(run: LastRun): TableStatus {
  const { sourceSchema, sourceTable, targetSchema, targetTable, ...rest } = { ...run, retired: undefined };
  const table = sourceSchema === null ? sourceTable : displayName({ schema: sourceSchema, name: sourceTable });
  return { table, target: displayName({ schema: targetSchema, name: targetTable }), ...rest };
}

const isWholeSchema = ({ sourceTable }: LastRun): boolean => sourceTable === WHOLE_SCHEMA;

/** A run on a schema that failed before it knew the tables matters only until one of them has a later run. */
function withoutOvertaken(runs: LastRun[]): LastRun[] {
  const overtakes = (later: LastRun, run: LastRun): boolean =>
    [later.sourceSchema, WHOLE_SCHEMA].includes(run.sourceSchema) &&
    later.targetSchema === run.targetSchema &&
    later.ageSeconds < run.ageSeconds;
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

async function statusFrom(job: Job, entry?: ConfigEntry): Promise<StatusResult> {
  const isKept = job.databases.ledger !== false || !entry;
  const runs = withoutOvertaken(isKept ? await lastRuns(job) : []).filter(entry ? isOfEntry(entry) : () => true);
  const current = runs.filter(({ retired }) => retired === null);
  const dropped = runs.filter(({ retired }) => retired === 'dropped').map(statusOf);
  const rehearsals = ((isKept && (await useLedger(job, listRehearsals))) || []).filter(
    ({ targetSchema }) => !entry || (tableChoice(entry).scope && targetSchema === namingOf(entry).schema),
  );
  const tables = entry ? statusOfEntry(entry, current) : current.map(statusOf);
  return {
    tables: tables.filter(({ target }) => !dropped.some((other) => other.target === target)),
    dropped,
    rehearsals,
  };
}

/** Each table's last run, and the last rehearsals, from the ledger. */
export async function status(options: StatusOptions = {}): Promise<StatusResult> {
  if (options.config === undefined) return runJob(options, statusFrom);
  const all: StatusResult = { tables: [], dropped: [], rehearsals: [] };
  const { onProgress, signal } = options;
  for (const entry of configOf(options.config).tables) {
    const { tables, dropped, rehearsals } = await runJob({ ...entry, onProgress, signal }, (job) =>
      statusFrom(job, entry),
    );
    all.tables.push(...tables);
    all.dropped.push(...dropped);
    all.rehearsals.push(
      ...rehearsals.filter(
        (one) =>
          !all.rehearsals.some((other) =>
            isDeepStrictEqual(
              [one.schemas, one.targetAddress, one.targetSchema],
              [other.schemas, other.targetAddress, other.targetSchema],
            ),
          ),
      ),
    );
  }
  return all;
}
