// The ways to put a new version in the place of the old. With each, a reader whose snapshot is older, such as
// pg_dump, finds rows and a manifest that belong together.
import { sql } from 'kysely';
import { changedMeanwhile, refused } from '../../core/errors.js';
import type { SealedManifest } from '../../core/format/manifest/sealing.js';
import type { Relation } from '../postgres/catalog.js';
import { listGrants, replaceGrants } from '../postgres/grants.js';
import { COPY_COLUMN, RESERVED_PREFIX, ROW_COLUMN, SEAL_COLUMN } from '../postgres/names.js';
import type { Session } from '../postgres/session.js';
import { columnList, compile, displayName, tableId, type TableName } from '../postgres/sql.js';
import { define, onRolePath } from '../postgres/transaction.js';
import { Carrier, writeCopy } from './manifest-copy.js';
import { countStoredRows, loadStoredRows, rowsRejected } from './stored-rows.js';
import {
  cellDefinition,
  COPY_COLUMN_DEFINITION,
  createStoredTable,
  dropTable,
  findShape,
  lockTable,
  renameTable,
  stagingName,
  type StoredShape,
} from './stored-table.js';
import type { Manifest } from '../../core/format/manifest/manifest-schema.js';
import { intoHistory } from './history.js';
import { lockIfFree } from './staged-tables.js';
import { hasSpareRoom } from './stored-cells.js';

/** A stored table that f2-pg made. */
export type OldTable = Relation & StoredShape;

/** What is left to do at the commit, within the session's transaction. */
export interface Finishing {
  /** Long work that blocks nobody. */
  prepare?: () => Promise<void>;
  /** Takes whatever lock blocks readers, so it comes last. */
  finish?: () => Promise<void>;
}

export interface Replacement extends Finishing {
  /** The table that takes the rows. */
  table: TableName;
  load(rows: AsyncIterable<Uint8Array>): Promise<number>;
  /** Gives the loaded rows their copy of the manifest. */
  attach(sealed: SealedManifest): Promise<void>;
}

/** Whether anyone has given the table more than grants: a view, an index, a policy, a comment, another owner… */
async function isCustomized(session: Session, { oid, schema, name }: Relation): Promise<boolean> {
  const { customized } = await session.one(sql<{ customized: boolean }>`
    SELECT relrowsecurity OR reltablespace <> 0 OR pg_get_userbyid(relowner) <> current_user
        OR EXISTS (SELECT FROM pg_description WHERE classoid = 'pg_class'::regclass AND objoid = c.oid)
        OR EXISTS (SELECT FROM pg_publication_tables WHERE (schemaname, tablename) = (${schema}, ${name}))
        OR EXISTS (SELECT FROM pg_inherits WHERE inhrelid = c.oid)
        OR EXISTS (
             SELECT FROM pg_depend d
             WHERE (refclassid, refobjid) IN (('pg_class'::regclass, c.oid), ('pg_type'::regclass, c.reltype))
               AND deptype <> 'i'
               AND NOT EXISTS (SELECT FROM pg_constraint k WHERE d.classid = k.tableoid AND d.objid = k.oid AND contype = 'n')
          AND NOT EXISTS (SELECT FROM pg_class i WHERE (d.classid, d.objid, i.relkind) = (i.tableoid, i.oid, 'i') AND starts_with(i.relname::text, ${RESERVED_PREFIX})))
           AS customized
    FROM pg_class c WHERE oid = ${oid}`);
  return customized;
}

export function byCreating(session: Session, table: TableName, names: string[]): Replacement {
  const carrier = new Carrier();
  return {
    table,
    async load(rows) {
      await createStoredTable(session, table, names);
      const first = hasSpareRoom(names.length) ? carrier.allButLast(rows) : rows;
      return (await loadStoredRows(session, table, names, first, true)) + Number(carrier.isHeld);
    },
    async attach(sealed) {
      if (!carrier.isHeld) return;
      if ((await loadStoredRows(session, table, names, [carrier.carrying(sealed)], true, [COPY_COLUMN])) !== 1)
        throw rowsRejected('The target did not keep the last row.');
    },
  };
}

/** Quickest, and it leaves no dead rows. An older snapshot sees the new rows, and among them their manifest. */
function bySwapping(session: Session, old: OldTable, names: string[]): Replacement {
  const staging = stagingName(old.schema);
  return {
    ...byCreating(session, staging, names),
    async finish() {
      await lockTable(session, old, 'ACCESS EXCLUSIVE');
      // Dropping the table would take along what it was given during the load.
      const now = await findShape(session, old);
      if (now?.columns.length !== old.columns.length || (await isCustomized(session, old))) {
        throw changedMeanwhile('target', `${displayName(old)} was altered during the run.`);
      }
      const grants = await listGrants(session, compile(tableId(old)).sql);
      await replaceGrants(session, compile(tableId(staging)).sql, grants, false);
      await dropTable(session, old);
      await renameTable(session, staging, old.name);
    },
  };
}

const leaving = (old: OldTable, names: string[]): string[] =>
  old.columns.filter(({ name, builtIn }) => !names.includes(name) || builtIn !== 'bytea').map(({ name }) => name);

async function reshape(session: Session, old: OldTable, names: string[]): Promise<void> {
  const { identified } = await session.one(sql<{ identified: boolean }>`
    SELECT relreplident = 'f' OR pg_get_replica_identity_index(oid) IS NOT NULL AS identified FROM pg_class WHERE oid = ${old.oid}`);
  const dropped = leaving(old, names);
  const kept = old.columns.map(({ name }) => name).filter((name) => !dropped.includes(name));
  const hasRoom = hasSpareRoom(names.length);
  const changes = [
    ...[...dropped, ...(old.hasCopyColumn && !hasRoom ? [COPY_COLUMN] : [])].map((name) => sql`DROP ${sql.id(name)}`),
    ...names.filter((name) => !kept.includes(name)).map((name) => sql`ADD ${cellDefinition(name)}`),
    ...(!old.hasCopyColumn && hasRoom ? [sql`ADD ${COPY_COLUMN_DEFINITION}`] : []),
    ...(identified ? [] : [sql`REPLICA IDENTITY FULL`]),
  ];
  if (changes.length > 0) await define(session, sql`ALTER TABLE ${tableId(old)} ${sql.join(changes)}`);
}

const hasColumns = (old: OldTable, names: string[]): boolean =>
  old.hasCopyColumn === hasSpareRoom(names.length) &&
  old.columns.length === names.length &&
  leaving(old, names).length === 0;

/** `kept` is the manifest of the table's rows, if an earlier version needs them. */
async function keepRows(session: Session, old: OldTable, kept: Manifest | undefined): Promise<void> {
  if (kept) await define(session, intoHistory(kept, tableId(old)));
}

/** An older snapshot still sees the rows, as it would not after TRUNCATE. */
async function empty(session: Session, old: OldTable, names: string[]): Promise<void> {
  await reshape(session, old, names);
  await define(session, sql`DELETE FROM ${tableId(old)}`);
  if ((await countStoredRows(session, old)) > 0) throw rowsRejected(`${displayName(old)} kept rows that were deleted.`);
}

/** Keeps the table, and all that hangs on it. */
function byRefilling(session: Session, old: OldTable, names: string[], kept?: Manifest): Replacement {
  return {
    table: old,
    async load(rows) {
      await keepRows(session, old, kept);
      await empty(session, old, names);
      return loadStoredRows(session, old, names, rows, false);
    },
    async attach(sealed) {
      if (hasSpareRoom(names.length)) await writeCopy(session, old, sealed);
    },
  };
}

/** Copies the rows of a table of ours into an empty one. */
async function copyRows(session: Session, from: TableName, to: TableName, names: string[]): Promise<void> {
  const columns = columnList([...names, ROW_COLUMN, SEAL_COLUMN, ...(hasSpareRoom(names.length) ? [COPY_COLUMN] : [])]);
  const copying = sql`INSERT INTO ${tableId(to)} (${columns}) SELECT ${columns} FROM ${tableId(from)}`;
  const taken = (await session.run(compile(await onRolePath(session, copying)).sql)).find((count) => count !== null);
  if (taken !== (await countStoredRows(session, from)))
    throw rowsRejected(`${displayName(to)} did not keep all its rows.`);
  await session.query(sql`
    SELECT brin_summarize_new_values(indexrelid) FROM pg_index JOIN pg_class i ON i.oid = indexrelid JOIN pg_am a ON a.oid = relam
    WHERE indrelid = ${compile(tableId(to)).sql}::regclass AND amname = 'brin' AND pg_has_role(relowner, 'USAGE')`);
}

/** Refills the old table from one of ours. If its columns change, that locks its readers out, so it waits for the end. */
function transferring(
  session: Session,
  from: TableName,
  old: OldTable,
  names: string[],
  kept?: Manifest,
): Required<Finishing> {
  const blocksReaders = !hasColumns(old, names);
  const transfer = async (): Promise<void> => {
    await empty(session, old, names);
    await copyRows(session, from, old, names);
  };
  return {
    async prepare() {
      await keepRows(session, old, kept);
      if (!blocksReaders) await transfer();
    },
    async finish() {
      if (blocksReaders) await transfer();
    },
  };
}

/** Refills a table whose columns change. The rows wait beside it, so that it is not locked for the rest of the run. */
function byReshaping(session: Session, old: OldTable, names: string[], kept?: Manifest): Replacement {
  const staging = stagingName(old.schema);
  const { prepare, finish } = transferring(session, staging, old, names, kept);
  return {
    ...byCreating(session, staging, names),
    table: old,
    prepare,
    async finish() {
      await finish();
      await dropTable(session, staging);
    },
  };
}

/**
 * For rows that were committed to `staged` in parts. It is never swapped for an old table, since a dump with an older
 * snapshot would find only some of the parts.
 */
export function byPublishing(
  session: Session,
  staged: TableName,
  { name, old }: { name: TableName; old?: OldTable },
  names: string[],
  kept?: Manifest,
): Omit<Replacement, 'load'> {
  const attach = async (sealed: SealedManifest): Promise<void> => {
    // No row has a copy yet, so there is none to look for.
    if (hasSpareRoom(names.length)) await writeCopy(session, staged, sealed, '(0,1)');
  };
  if (old) return { table: old, attach, ...transferring(session, staged, old, names, kept) };
  return {
    table: staged,
    attach,
    async finish() {
      if (await lockIfFree(session, staged)) return renameTable(session, staged, name.name);
      // A dump of the provider can hold its lock for hours.
      await createStoredTable(session, name, names);
      await copyRows(session, staged, name, names);
    },
  };
}

export function byDropping(session: Session, old: OldTable, kept?: Manifest): Finishing {
  return { prepare: () => keepRows(session, old, kept), finish: () => dropTable(session, old) };
}

/** Refuses if a column that would go is in use at the provider. */
export async function checkReplaceable(session: Session, old: OldTable, names: string[]): Promise<void> {
  const dropped = leaving(old, names);
  if (dropped.length === 0) return;
  const users = await session.query(sql<{ description: string }>`
    SELECT DISTINCT CASE WHEN r.rulename = '_RETURN' THEN pg_describe_object('pg_class'::regclass, r.ev_class, 0)
                         ELSE pg_describe_object(d.classid, d.objid, d.objsubid) END AS description
    FROM pg_depend d JOIN pg_attribute a ON (a.attrelid, a.attnum) = (d.refobjid, d.refobjsubid)
    LEFT JOIN pg_rewrite r ON d.classid = 'pg_rewrite'::regclass AND r.oid = d.objid
    WHERE (d.refclassid, d.refobjid, d.deptype) = ('pg_class'::regclass, ${old.oid}, 'n') AND a.attname IN (${sql.join(dropped)})
    ORDER BY 1`);
  if (users.length === 0) return;
  const problem = `${displayName(old)} would lose the columns ${dropped.join(', ')}, and these depend on them: ${users.map(({ description }) => description).join('; ')}.`;
  throw refused('HAS_DEPENDENTS', problem, 'Drop them at the provider, and create them again afterwards.');
}

/** Whether the table can simply be replaced by another, if nothing else changes in the same commit. */
export async function isSwappable(session: Session, old: OldTable, names: string[]): Promise<boolean> {
  // pg_dump names the columns that its snapshot shows, and would leave out any new one.
  return hasColumns(old, names) && old.hasCopyColumn && !(await isCustomized(session, old));
}

/** Its subscribers would get the rows of a staged table too, and have no table for them. */
export async function isPublished(session: Session, { schema, name }: TableName): Promise<boolean> {
  const publications = await session.query(
    sql`SELECT 1 FROM pg_publication_tables WHERE (schemaname, tablename) = (${schema}, ${name})`,
  );
  return publications.length > 0;
}

/**
 * Writes nothing yet. `maySwap` must be false if the version has no row to carry its manifest, or if other things change
 * in the same commit: an older snapshot would see this table's new rows beside their old ones.
 */
export async function chooseReplacement(
  session: Session,
  old: OldTable,
  names: string[],
  maySwap: boolean,
  kept?: Manifest,
): Promise<Replacement> {
  if (!hasColumns(old, names)) return byReshaping(session, old, names, kept);
  // An older snapshot would find the new rows, and not the old ones in the history.
  const swaps = maySwap && !kept && (await isSwappable(session, old, names));
  return swaps ? bySwapping(session, old, names) : byRefilling(session, old, names, kept);
}
