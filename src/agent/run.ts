import { describeFailure, type Failure } from '../errors.js';
import { syncAtSnapshot, type SyncResult } from '../jobs/sync.js';
import { tryLock } from '../postgres/advisory-lock.js';
import type { Database } from '../postgres/database.js';
import { recordFailure } from '../publish/claim-target.js';
import { Job } from '../runtime/job.js';
import type { JobOptions } from '../runtime/options.js';
import { runInProgress } from '../store/stored-table.js';
import { targetNameOf } from '../store/target-name.js';
import type { Config, TableConfig } from './config/config.js';
import { configOf } from './config/load.js';
import { holdSnapshot } from './shared-snapshot.js';

export interface RunOptions extends Pick<JobOptions, 'onProgress' | 'signal'> {
  /** A configuration file's path, or its contents. */
  config: string | Config;
  /** Called as each table ends. */
  onTable?: (outcome: TableOutcome, table: TableConfig) => void;
}

export type TableOutcome = ({ ok: true } & SyncResult) | { ok: false; table: string; error: Failure };

export interface RunResult {
  ok: boolean;
  /** In the configuration's order. */
  tables: TableOutcome[];
}

export function groupByDatabase(
  tables: TableConfig[],
  databaseOf: (table: TableConfig) => Database | undefined,
): TableConfig[][] {
  const groups = new Map<Database | undefined, TableConfig[]>();
  for (const table of tables) groups.set(databaseOf(table), [...(groups.get(databaseOf(table)) ?? []), table]);
  return [...groups.values()];
}

/** Before any snapshot, so that of two agents the one with the older snapshot can never write last. */
async function reserve(job: Job, tables: TableConfig[], obstacles: Map<TableConfig, unknown>): Promise<void> {
  const session = await job.connect('target');
  await job.begin(session, 'write');
  for (const table of tables) {
    const target = targetNameOf(table);
    if (!(await tryLock(session, 'run', target.schema, target.name))) obstacles.set(table, runInProgress(target));
  }
}

/** Syncs every table of a configuration, from one snapshot of each source. One table's failure does not stop the rest. */
export async function run(options: RunOptions): Promise<RunResult> {
  const { tables } = configOf(options.config);
  const { signal, onProgress, onTable } = options;
  const holders: Job[] = [];
  const obstacles = new Map<TableConfig, unknown>();
  const snapshots = new Map<TableConfig, string>();
  const hold = async (group: TableConfig[], work: (job: Job) => Promise<void>): Promise<void> => {
    const job = new Job({ ...group[0], signal, onProgress });
    holders.push(job);
    await work(job).catch((error: unknown) => group.forEach((table) => obstacles.set(table, error)));
  };

  try {
    for (const group of groupByDatabase(tables, ({ source, target }) => target ?? source))
      await hold(group, (job) => reserve(job, group, obstacles));
    for (const group of groupByDatabase(
      tables.filter((table) => !obstacles.has(table)),
      ({ source }) => source,
    )) {
      await hold(group, async (job) => {
        const snapshot = await holdSnapshot(
          job,
          group.map(({ table }) => table),
        );
        for (const table of group) snapshots.set(table, snapshot);
      });
    }

    const outcomes: TableOutcome[] = [];
    for (const table of tables) {
      signal?.throwIfAborted();
      const own = {
        ...table,
        signal,
        onProgress: onProgress && ((event) => onProgress({ ...event, table: table.table })),
      } satisfies JobOptions;
      const attempt = obstacles.has(table)
        ? recordFailure('sync', own, obstacles.get(table))
        : syncAtSnapshot(own, snapshots.get(table));
      const outcome = await attempt.then(
        (result): TableOutcome => ({ ok: true, ...result }),
        (error: unknown): TableOutcome => {
          signal?.throwIfAborted();
          return { ok: false, table: table.table, error: describeFailure(error) };
        },
      );
      outcomes.push(outcome);
      onTable?.(outcome, table);
    }
    return { ok: outcomes.every(({ ok }) => ok), tables: outcomes };
  } finally {
    for (const holder of holders) await holder.end();
  }
}
