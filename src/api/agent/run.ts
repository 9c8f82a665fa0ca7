import { describeFailure, F2Error, type Failure } from '../../core/errors.js';
import { type AnySyncOptions, recordFailedSync, syncAtSnapshot, type SyncResult } from '../commands/sync.js';
import { asksToRehearse, verify } from '../commands/verify.js';
import { listSome } from '../../core/limits.js';
import { shareLock, tryLock } from '../../db/postgres/advisory-lock.js';
import type { Database } from '../../db/postgres/database.js';
import { Job } from '../../db/job/job.js';
import type { JobOptions, OneOrSeveral } from '../../db/job/options.js';
import { runInProgress } from '../../db/provider/claim.js';
import { namingOf } from '../../db/provider/target-name.js';
import { type Config, type ConfigEntry, type GroupConfig, labelOf, targetsOf } from './config/config.js';
import { configOf } from './config/load.js';
import { holdSnapshot } from './shared-snapshot.js';

export interface RunOptions extends Pick<JobOptions, 'onProgress' | 'signal'> {
  /** A configuration file's path, or its contents. */
  config: string | Config;
  /** Called as each table ends, with the entry that it came from. */
  onTable?(outcome: TableOutcome, entry: ConfigEntry): void;
}

export type TableOutcome = ({ ok: true } & SyncResult) | { ok: false; table: string; error: Failure };

export interface RunResult {
  ok: boolean;
  /** In the configuration's order. An entry of several tables has an outcome for each, or one failure. */
  tables: TableOutcome[];
}

export function groupByDatabase(
  tables: ConfigEntry[],
  databaseOf: (table: ConfigEntry) => Database | undefined,
): ConfigEntry[][] {
  const groups = new Map<Database | undefined, ConfigEntry[]>();
  for (const table of tables) groups.set(databaseOf(table), [...(groups.get(databaseOf(table)) ?? []), table]);
  return [...groups.values()];
}

/** Before any snapshot, so that of two agents the one with the older snapshot can never write last. */
async function reserve(job: Job, tables: ConfigEntry[], obstacles: Map<ConfigEntry, unknown>): Promise<void> {
  const session = await job.connect('target');
  await job.begin(session, 'write');
  // This tells a sync beside the run that an older snapshot is still to be stored.
  for (const schema of new Set(tables.map((entry) => namingOf(entry).schema)))
    await shareLock(session, 'shared snapshot', schema);
  for (const entry of tables) {
    for (const target of targetsOf(entry))
      if (!(await tryLock(session, 'run', target.schema, target.name))) obstacles.set(entry, runInProgress(target));
  }
}

async function syncEntry(
  entry: ConfigEntry,
  hooks: Pick<JobOptions, 'onProgress' | 'signal'>,
  start: (options: AnySyncOptions) => Promise<OneOrSeveral<SyncResult>>,
): Promise<TableOutcome[]> {
  const { signal, onProgress } = hooks;
  const table = labelOf(entry);
  try {
    const result = await start({
      ...entry,
      signal,
      onProgress: onProgress && ((event) => onProgress({ table, ...event })),
    });
    if (!('tables' in result)) return [{ ok: true, ...result }];
    const first = result.tables[0]!;
    first.warnings.push(...result.warnings);
    if (result.notes) first.notes = [...(first.notes ?? []), ...result.notes];
    return result.tables.map((each) => ({ ok: true, ...each }));
  } catch (error) {
    signal?.throwIfAborted();
    return [{ ok: false, table, error: describeFailure(error) }];
  }
}

/** A failure, unless what the entry has stored can be restored. */
async function rehearseEntry(
  entry: GroupConfig,
  { signal, onProgress }: RunOptions,
): Promise<TableOutcome | undefined> {
  const table = labelOf(entry);
  try {
    const { tables, rehearsal } = await verify({
      ...entry,
      storedOnly: true,
      signal,
      onProgress: onProgress && ((event) => onProgress({ table, ...event })),
    });
    const problems = [...tables.flatMap((each) => each.problems.map(({ message }) => message)), ...rehearsal!.problems];
    if (problems.length === 0) return undefined;
    throw new F2Error(
      'mismatch',
      'REHEARSAL_FAILED',
      `The tables are stored, but the rehearsal failed: ${listSome(problems)}`,
      'Run verify --rehearse for the whole list.',
    );
  } catch (error) {
    signal?.throwIfAborted();
    return { ok: false, table, error: describeFailure(error) };
  }
}

/** Syncs every table of a configuration, from one snapshot of each source. One table's failure does not stop the rest. */
export async function run(options: RunOptions): Promise<RunResult> {
  const byEntry = await syncAll(configOf(options.config).tables, options);
  // By now the sources' tables are no longer locked.
  for (const [entry, outcomes] of byEntry) {
    const failure =
      entry.table === undefined && asksToRehearse(entry) && outcomes[0]!.ok && (await rehearseEntry(entry, options));
    if (!failure) continue;
    outcomes.push(failure);
    options.onTable?.(failure, entry);
  }
  const tables = [...byEntry.values()].flat();
  return { ok: tables.every(({ ok }) => ok), tables };
}

async function syncAll(tables: ConfigEntry[], options: RunOptions): Promise<Map<ConfigEntry, TableOutcome[]>> {
  const { signal, onProgress } = options;
  const holders: Job[] = [];
  const obstacles = new Map<ConfigEntry, unknown>();
  const snapshots = new Map<ConfigEntry, string>();
  const hold = async (group: ConfigEntry[], work: (job: Job) => Promise<void>): Promise<void> => {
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
      // An entry by itself takes its own snapshot, and so can begin again if its tables change as it starts.
      if (group.length === 1) continue;
      await hold(group, async (job) => {
        const snapshot = await holdSnapshot(job, group, (entry, error) => obstacles.set(entry, error));
        for (const table of group) snapshots.set(table, snapshot);
      });
    }

    const outcomes = new Map<ConfigEntry, TableOutcome[]>();
    for (const entry of tables) {
      signal?.throwIfAborted();
      const ended = await syncEntry(entry, { signal, onProgress }, (own) =>
        obstacles.has(entry) ? recordFailedSync(own, obstacles.get(entry)) : syncAtSnapshot(own, snapshots.get(entry)),
      );
      outcomes.set(entry, ended);
      for (const outcome of ended) options.onTable?.(outcome, entry);
    }
    return outcomes;
  } finally {
    for (const holder of holders) await holder.end();
  }
}
