import { F2Error } from '../errors.js';
import { consultLedger, settleRuns, useLedger } from '../ledger/consult.js';
import { type LastRun, listLastRuns } from '../ledger/runs.js';
import { displayName, type TableName } from '../postgres/sql.js';
import { type Job, runJob } from '../runtime/job.js';
import type { JobOptions } from '../runtime/options.js';
import { targetNameOf } from '../store/target-name.js';
import type { Config } from './config/config.js';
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

/** Each table's last run, from the ledger. */
export async function status(options: StatusOptions = {}): Promise<{ tables: TableStatus[] }> {
  if (options.config === undefined) return { tables: (await runJob(options, lastRuns)).map(statusOf) };
  const tables: TableStatus[] = [];
  const { onProgress, signal } = options;
  for (const table of configOf(options.config).tables) {
    const target = displayName(targetNameOf(table));
    const runs = table.ledger === false ? [] : await runJob({ ...table, onProgress, signal }, lastRuns);
    const [last] = runs
      .filter((run) => displayName(targetOf(run)) === target)
      .sort((a, b) => a.ageSeconds - b.ageSeconds);
    tables.push(last ? statusOf(last) : { table: table.table, target, outcome: 'never' });
  }
  return { tables };
}
