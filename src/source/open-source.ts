import { sql } from 'kysely';
import { F2Error, invalidOption, refused } from '../errors.js';
import {
  type Column,
  describeLayout,
  listColumns,
  listUniqueKeys,
  type Relation,
  requireTable,
} from '../postgres/catalog.js';
import type { Session } from '../postgres/session.js';
import { displayName, literal, tableId } from '../postgres/sql.js';
import { begin, serverFacts, setLocal, useRoleSearchPath } from '../postgres/transaction.js';
import { rowsOf, selectList, type Source } from './source.js';

export interface SnapshotOptions {
  lockTimeoutSeconds: number;
  /** Another transaction's exported snapshot. */
  snapshot?: string;
}

/** A snapshot does not protect against TRUNCATE, so the lock must come before it. */
export async function lockForReading(session: Session, table: Relation, wait = true): Promise<void> {
  // Other kinds cannot be locked by name. Their first read locks them.
  if (!table.readable || !'rpv'.includes(table.kind)) return;
  await session.query(sql`LOCK TABLE ${tableId(table)} IN ACCESS SHARE MODE ${sql.raw(wait ? '' : 'NOWAIT')}`);
}

export async function beginReading(
  session: Session,
  table: Relation,
  options: SnapshotOptions,
  wait = true,
): Promise<void> {
  await begin(session, { mode: 'snapshot', lockTimeoutSeconds: options.lockTimeoutSeconds });
  await lockForReading(session, table, wait);
  if (options.snapshot) await session.query(sql`SET TRANSACTION SNAPSHOT ${literal(options.snapshot)}`);
}

export async function exportSnapshot(session: Session): Promise<string> {
  return (await session.one(sql<{ id: string }>`SELECT pg_catalog.pg_export_snapshot() AS id`)).id;
}

/** Sets a session up for the source's queries. Call it after the last catalog query. */
export async function prepareToRead({ session, columns }: Source): Promise<void> {
  await session.execute(setLocal({ synchronize_seqscans: 'off', jit: 'off', max_parallel_workers_per_gather: '0' }));
  // The text of a regclass and its like depends on the search path.
  if (!columns.some(({ builtIn }) => /^_?reg/.test(builtIn ?? ''))) await useRoleSearchPath(session);
}

/** Finds out at once whether the role may read the rows, and whether the condition is one. */
export async function checkReadable(source: Source): Promise<void> {
  try {
    // With a parameter, the server takes nothing but a single statement.
    await source.session.query(sql`SELECT ${selectList(source.columns)} FROM ${rowsOf(source)} LIMIT ${0}`);
  } catch (error) {
    const isSyntax = error instanceof F2Error && /^(42(?!501)|22|0A|08P01)/.test(error.sqlState ?? '');
    if (!isSyntax || source.where === undefined) throw error;
    throw invalidOption(
      `--where is not a valid condition. ${error.problem}`,
      'Write what would follow WHERE in a query.',
    );
  }
}

/** Describes a table that the session has locked. `pick` chooses among its columns. */
export async function describeSource(
  session: Session,
  locked: Relation,
  pick: (columns: Column[]) => Column[],
  where?: string,
): Promise<Source> {
  // The name may have passed to another table while we waited for the lock.
  const table = await requireTable(session, locked);
  const columns = pick(await listColumns(session, table.oid));
  if (columns.length === 0) {
    throw refused(
      'NO_COLUMNS',
      `${displayName(table)} has no columns to read.`,
      'Choose a table, or a selection, that has some.',
    );
  }
  const { encoding } = await serverFacts(session);
  const uniqueKeys = await listUniqueKeys(session, table.oid);
  return { session, table, columns, where, encoding, uniqueKeys, ...(await describeLayout(session, table.oid)) };
}
