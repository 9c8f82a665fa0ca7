import { sql } from 'kysely';
import { F2Error, invalidOption } from '../../core/errors.js';
import { describeLayout, type Relation } from '../postgres/catalog.js';
import { isLargeObjects } from '../postgres/names.js';
import type { Session } from '../postgres/session.js';
import { literal, type Sql, tableId } from '../postgres/sql.js';
import { begin, define, serverFacts, setLocal, useSettings } from '../postgres/transaction.js';
import type { Job } from '../job/job.js';
import { OPEN_OTHERS_LARGE_OBJECTS } from './large-objects.js';
import { blameDrop, findReloaded, reloadedMeanwhile } from './reloads.js';
import { rowsOf, selectList, type Source } from './source.js';

export interface SnapshotOptions {
  lockTimeoutSeconds: number;
  /** Another transaction's exported snapshot. */
  snapshot?: string;
}

const ATTEMPTS = 3;

const isLockable = ({ readable, kind }: Relation): boolean => readable && 'rpv'.includes(kind);

/** It takes no snapshot. */
export async function lockByName(session: Session, tables: Relation[]): Promise<void> {
  const lockable = tables.filter(isLockable);
  if (lockable.length === 0) return;
  await session
    .query(sql`LOCK TABLE ${sql.join(lockable.map(tableId))} IN ACCESS SHARE MODE`)
    .catch((error: unknown) => {
      throw blameDrop(session, error);
    });
}

/** What LOCK cannot reach, a query locks, but only after it has taken a snapshot. */
export async function lockByReading(session: Session, tables: Relation[]): Promise<void> {
  const unlocked = tables.filter((table) => table.partlyReadable && (table.kind === 'v' || !isLockable(table)));
  await define(session, ...unlocked.map((table) => sql`SELECT FROM ${tableId(table)} LIMIT 0`)).catch(
    (error: unknown) => {
      throw blameDrop(session, error);
    },
  );
}

/** Locks the tables, and fixes the one state of them that every later query sees. */
export async function beginReading(
  session: Session,
  read: Relation | Relation[],
  { lockTimeoutSeconds, snapshot }: SnapshotOptions,
  wait = true,
): Promise<void> {
  const tables = [read].flat();
  for (let attempt = 1; ; attempt++) {
    await begin(session, { mode: 'snapshot', lockTimeoutSeconds: wait ? lockTimeoutSeconds : 0.001 });
    // A snapshot does not protect against TRUNCATE, so the lock must come before it.
    await lockByName(session, tables);
    if (snapshot) await session.query(sql`SET TRANSACTION SNAPSHOT ${literal(snapshot)}`);
    await lockByReading(session, tables);
    if (!wait) await session.execute(setLocal({ lock_timeout: String(Math.ceil(1000 * lockTimeoutSeconds)) }));
    const reloaded = await findReloaded(session, snapshot !== undefined);
    if (reloaded === undefined) return;
    if (snapshot || attempt === ATTEMPTS) throw reloadedMeanwhile(session, reloaded);
    await session.rollBack();
  }
}

/**
 * `beginReading` for a source whose rows may be on foreign servers. Those take their snapshot before their locks, so a
 * second session reads first, and holds the remote locks until this one has them.
 */
export async function beginReadingAnywhere(
  job: Job,
  session: Session,
  tables: Relation[],
  snapshot?: string,
): Promise<void> {
  const options = { lockTimeoutSeconds: job.lockTimeoutSeconds, snapshot };
  await beginReading(session, tables, options);
  const foreign = sql`SELECT 1 FROM pg_locks JOIN pg_foreign_table ON ftrelid = relation WHERE pid = pg_backend_pid() LIMIT 1`;
  if ((await session.query(foreign)).length === 0) return;
  const remote: Relation[] = [];
  for (const table of tables)
    if (table.partlyReadable && !(await describeLayout(session, table.oid)).isLocal) remote.push(table);
  const reads = remote.map((table): Sql => sql`SELECT pg_catalog.count(*) FROM ${tableId(table)}`);
  const reachAll = (reader: Session): Promise<void> => define(reader, ...reads);

  await session.rollBack();
  const forerunner = await job.connect(session.side);
  await job.begin(forerunner, 'snapshot');
  await reachAll(forerunner);
  await beginReading(session, tables, options);
  await reachAll(session);
  await job.disconnect(forerunner);
}

export async function exportSnapshot(session: Session): Promise<string> {
  return (await session.one(sql<{ id: string }>`SELECT pg_catalog.pg_export_snapshot() AS id`)).id;
}

/** Sets a session up for the source's queries. Call it after the last catalog query. */
export async function prepareToRead({ session, table, columns, timeZone = 'UTC' }: Source): Promise<void> {
  // The text of a regclass and its like depends on the search path.
  const dependsOnPath = isLargeObjects(table) || columns.some(({ builtIn }) => /^_?reg/.test(builtIn ?? ''));
  await useSettings(session, {
    synchronize_seqscans: 'off',
    max_parallel_workers_per_gather: '0',
    TimeZone: timeZone,
    search_path: dependsOnPath ? 'pg_catalog' : (await serverFacts(session)).searchPath,
  });
}

/** Finds out at once whether the role may read the rows, and whether the condition is one. */
export async function checkReadable(source: Source): Promise<void> {
  try {
    // With a parameter, the server takes nothing but a single statement.
    await source.session.query(sql`SELECT ${selectList(source.columns)} FROM ${rowsOf(source)} LIMIT ${0}`);
    if (isLargeObjects(source.table) && source.where === undefined)
      await source.session.query(OPEN_OTHERS_LARGE_OBJECTS);
  } catch (error) {
    const isSyntax = error instanceof F2Error && /^(42(?!501)|22|0A|08P01)/.test(error.sqlState ?? '');
    if (!isSyntax || source.where === undefined) throw error;
    throw invalidOption(
      `--where is not a valid condition. ${error.problem}`,
      'Write what would follow WHERE in a query.',
    );
  }
}
