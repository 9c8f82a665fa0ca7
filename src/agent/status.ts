import { F2Error } from '../errors.js';
import { consultLedger, settleRuns, useLedger } from '../ledger/consult.js';
import { type LastRun, listLastRuns, WHOLE_SCHEMA } from '../ledger/runs.js';
import { displayName, type TableName } from '../postgres/sql.js';
import { type Job, runJob } from '../runtime/job.js';
import type { JobOptions } from '../runtime/options.js';
import { isExcludedBy, tableChoice } from '../runtime/table-choice.js';
import { type Config, type ConfigEntry, labelOf, targetsOf } from './config/config.js';
import { configOf } from './config/load.js';

export interface StatusOptions extends JobOptions {
  /** Show this configuration's tables, rather than all that the ledger knows. */
  config?: string | Config;
}

export interface TableStatus extends Partial<
  Omit<LastRun, 'outcome' | 'sourceSchema' | 'sourceTable' | 'targetSchema' | 'targetTable'>
> {
  table: string;
  target: string;
  outcome: LastRun['outcome'] | 'never';
}

async function lastRuns(job: Job): Promise<LastRun[]> {
  const list = async (): Promise<LastRun[]> => (await useLedger(job, listLastRuns)) ?? [];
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
  const { sourceSchema, sourceTable, targetSchema, targetTable, ...rest } = run;
  const table = sourceSchema === null ? sourceTable : displayName({ schema: sourceSchema, name: sourceTable });
  return { table, target: displayName({ schema: targetSchema, name: targetTable }), ...rest };
}

const isWholeSchema = ({ sourceTable }: LastRun): boolean => sourceTable === WHOLE_SCHEMA;

/** A run on a schema that failed before it knew the tables matters only until one of them has a later run. */
function withoutOvertaken(runs: LastRun[]): LastRun[] {
  const overtakes = (later: LastRun, run: LastRun): boolean =>
    later.sourceSchema === run.sourceSchema &&
    later.targetSchema === run.targetSchema &&
    later.ageSeconds < run.ageSeconds;
  return runs.filter((run) => !isWholeSchema(run) || !runs.some((later) => overtakes(later, run)));
}

function statusOfEntry(entry: ConfigEntry, runs: LastRun[]): TableStatus[] {
  const { names, schema, excluded } = tableChoice(entry);
  const targets = targetsOf(entry);
  const never = (table: string, target: TableName): TableStatus => ({
    table,
    target: displayName(target),
    outcome: 'never',
  });
  if (schema !== undefined) {
    const isExcluded = isExcludedBy(excluded);
    const own = runs.filter(
      (run) =>
        run.sourceSchema === schema &&
        run.targetSchema === targets[0]!.schema &&
        !isExcluded({ schema, name: run.sourceTable }),
    );
    return own.length > 0 ? own.map(statusOf) : [never(labelOf(entry), targets[0]!)];
  }
  return targets.map((target, index) => {
    const [last] = runs
      .filter((run) => displayName(targetOf(run)) === displayName(target))
      .sort((a, b) => a.ageSeconds - b.ageSeconds);
    return last ? statusOf(last) : never(names[index]!, target);
  });
}

/** Each table's last run, from the ledger. */
export async function status(options: StatusOptions = {}): Promise<{ tables: TableStatus[] }> {
  if (options.config === undefined) return { tables: withoutOvertaken(await runJob(options, lastRuns)).map(statusOf) };
  const tables: TableStatus[] = [];
  const { onProgress, signal } = options;
  for (const entry of configOf(options.config).tables) {
    const runs = entry.ledger === false ? [] : await runJob({ ...entry, onProgress, signal }, lastRuns);
    tables.push(...statusOfEntry(entry, withoutOvertaken(runs)));
  }
  return { tables };
}
