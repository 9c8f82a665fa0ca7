// Catalog queries that each give, in order, the statements that rebuild one aspect of the relation `t`.
import { sql } from 'kysely';
import { SEQUENCE_OPTIONS, sequencesOwnedBy } from '../postgres/sequences.js';
import type { Session } from '../postgres/session.js';
import { oidList, type Sql } from '../postgres/sql.js';

export type Statements = Sql<{ statement: string }>;

/** Each relation's statements, from one query for each aspect. */
export async function statementsOf(
  session: Session,
  oids: number[],
  aspects: Statements[],
): Promise<Map<number, string[]>> {
  const all = new Map(oids.map((oid): [number, string[]] => [oid, []]));
  for (const aspect of aspects) {
    const rows = await session.query(sql<{ oid: number; statements: string[] }>`
      SELECT t.oid, to_json(array_remove(ARRAY(${aspect}), NULL)) AS statements FROM pg_class t WHERE t.oid = ANY (${oidList(oids)})`);
    for (const { oid, statements } of rows) all.get(oid)!.push(...statements);
  }
  return all;
}

/** Storage options, such as `fillfactor=70`, as SQL. */
export const optionList = (options: Sql, prefix = ''): Sql => sql`(
  SELECT string_agg(format('%s%I=%L', ${sql.lit(prefix)}::text, option_name, option_value), ', ') FROM pg_options_to_table(${options}))`;

export const useTablespace = (oid: Sql): Sql =>
  sql`format('SET LOCAL default_tablespace = %L; ', coalesce((SELECT spcname::text FROM pg_tablespace WHERE oid = ${oid}), ''))`;

export const COLUMNS = sql`pg_attribute a WHERE a.attrelid = t.oid AND a.attnum > 0 AND NOT a.attisdropped`;
export const ALTER = sql`'ALTER TABLE ONLY ' || t.oid::regclass`;
export const SET_OWNER = sql`'ALTER TABLE ' || t.oid::regclass || ' OWNER TO ' || t.relowner::regrole`;
export const ACCESS_METHOD = sql`coalesce((SELECT ' USING ' || quote_ident(amname) FROM pg_am WHERE oid = t.relam), '')`;
export const STORAGE_OPTIONS = sql`nullif(concat_ws(', ', ${optionList(sql`t.reloptions`)},
  (SELECT ${optionList(sql`toast.reloptions`, 'toast.')} FROM pg_class toast WHERE toast.oid = t.reltoastrelid)), '')`;
export const ADD_CONSTRAINT = sql`format(' ADD CONSTRAINT %I %s', k.conname, pg_get_constraintdef(k.oid))`;

/** Some servers keep notes of their own among a column's options. */
const USER_OPTIONS = sql`nullif(ARRAY(SELECT option FROM unnest(a.attoptions) AS option WHERE option ~ '^n_distinct'), '{}')`;
const ALTER_COLUMN = sql`${ALTER} || ' ALTER COLUMN ' || quote_ident(a.attname)`;
export const EXPRESSION = sql`(SELECT pg_get_expr(adbin, adrelid) FROM pg_attrdef WHERE adrelid = t.oid AND adnum = a.attnum)`;

/** NULL for the type's own. */
export const collate = (collation: Sql, type: Sql): Sql =>
  sql`(SELECT 'COLLATE ' || ${collation}::regcollation FROM pg_type b WHERE b.oid = ${type} AND ${collation} NOT IN (0, b.typcollation))`;
const [TYPE, COLLATION] = [sql`format_type(a.atttypid, a.atttypmod)`, collate(sql`a.attcollation`, sql`a.atttypid`)];
const GENERATION = sql`'GENERATED ALWAYS AS (' || ${EXPRESSION} || CASE a.attgenerated WHEN 's' THEN ') STORED' WHEN 'v' THEN ') VIRTUAL' END`;
/** Of the column `a`. */
export const COLUMN_TYPE = sql`concat_ws(' ', ${TYPE}, ${COLLATION})`;
const COLUMN = sql`concat_ws(' ', quote_ident(a.attname), ${COLUMN_TYPE}, ${GENERATION})`;

/** Gives `ColumnDefinition`s. */
export const COLUMN_DEFINITIONS = sql`
  SELECT a.attname AS name, ${COLUMN} AS sql, ${TYPE} AS type, ${COLLATION} AS collation, ${GENERATION} AS generation
  FROM ${COLUMNS} ORDER BY a.attnum`;

const createWith = (columns: Sql, inherits: Sql): Sql => sql`
  ${useTablespace(sql`t.reltablespace`)} || format('CREATE %sTABLE %s (%s)%s%s%s',
    CASE t.relpersistence WHEN 'u' THEN 'UNLOGGED ' END, t.oid::regclass, ${columns}, ' INHERITS (' || ${inherits} || ')',
    ' PARTITION BY ' || pg_get_partkeydef(t.oid), ${ACCESS_METHOD})`;

export const IS_HEIR = sql`(NOT t.relispartition AND EXISTS (SELECT FROM pg_inherits WHERE inhrelid = t.oid))`;
export const PARENTS = sql`ARRAY(SELECT inhparent::regclass::text FROM pg_inherits WHERE inhrelid = t.oid ORDER BY inhseqno)`;

/**
 * A column that once has no parent counts as the table's own for good. So while an heir and its parents are apart, it
 * inherits from this empty table.
 */
export const FOSTER_PARENT = sql`format('%s._f2_parent_%s', t.relnamespace::regnamespace, left(md5(t.oid::regclass || ${PARENTS}::text), 16))`;
const ALTER_FOSTER = sql`'ALTER TABLE ' || ${FOSTER_PARENT}`;
const OWN_FOSTER = sql`${ALTER_FOSTER} || ' OWNER TO ' || t.relowner::regrole`;
const INHERITED_CONSTRAINTS = sql`pg_constraint k WHERE k.conrelid = t.oid AND k.contype IN ('c', 'n') AND NOT k.conislocal`;

/** For an heir that stays. */
export const CREATE_FOSTER = sql`
  ARRAY[format('CREATE TABLE %s (%s)', ${FOSTER_PARENT}, (SELECT string_agg(${COLUMN}, ', ' ORDER BY a.attnum) FROM ${COLUMNS} AND a.attinhcount > 0)),
        ${OWN_FOSTER}]
  || ARRAY(SELECT ${ALTER_FOSTER} || ${ADD_CONSTRAINT} FROM ${INHERITED_CONSTRAINTS} ORDER BY k.conname)`;

/** `fostered` says of `t` whether it gets a foster parent. Its columns are then added one by one, to keep their order. */
export const createTable = (fostered: Sql): Statements => sql`
  SELECT unnest(CASE WHEN ${fostered}
    THEN ARRAY[format('CREATE TABLE %s ()', ${FOSTER_PARENT}), ${OWN_FOSTER}, ${createWith(sql`''`, FOSTER_PARENT)}] || ARRAY(
      SELECT unnest(ARRAY[CASE WHEN a.attislocal THEN 'ALTER TABLE ' || t.oid::regclass || ' ADD ' || ${COLUMN} END,
                          CASE WHEN a.attinhcount > 0 THEN ${ALTER_FOSTER} || ' ADD ' || ${COLUMN} END])
      FROM ${COLUMNS} ORDER BY a.attnum)
    ELSE ARRAY[${createWith(sql`(SELECT string_agg(${COLUMN}, ', ' ORDER BY a.attnum) FROM ${COLUMNS})`, sql`NULL`)}] END
    || ARRAY[${SET_OWNER}, ${ALTER} || ' SET (' || ${STORAGE_OPTIONS} || ')', ${ALTER} || ' OF ' || nullif(t.reloftype, 0)::regtype])`;

export const columnSettings = (version: number): Statements => sql`
  SELECT ${ALTER_COLUMN} || unnest(ARRAY[
    (SELECT ' SET STORAGE ' || CASE a.attstorage WHEN 'p' THEN 'PLAIN' WHEN 'e' THEN 'EXTERNAL' WHEN 'm' THEN 'MAIN' ELSE 'EXTENDED' END
     FROM pg_type WHERE oid = a.atttypid AND typstorage <> a.attstorage),
    ${version >= 140000 ? sql`' SET COMPRESSION ' || CASE a.attcompression WHEN 'p' THEN 'pglz' WHEN 'l' THEN 'lz4' END` : sql`NULL`},
    ' SET STATISTICS ' || nullif(a.attstattarget, -1),
    ' SET (' || ${optionList(USER_OPTIONS)} || ')'])
  FROM ${COLUMNS} ORDER BY a.attnum`;

/** From version 18 on, NOT NULL is a named constraint like the others. */
export const notNulls = (version: number): Statements => sql`
  SELECT ${ALTER_COLUMN} || ' SET NOT NULL' FROM ${COLUMNS} AND a.attnotnull AND ${sql.lit(version < 180000)} ORDER BY a.attnum`;

/** The constraints that cannot be parted from their table: NOT NULL, and an heir's inherited checks. A partition gets one that is NOT VALID from its parent. */
export const boundConstraints = (fostered: Sql, valid: boolean, withChecks = true): Statements => sql`
  SELECT CASE WHEN ${fostered} AND NOT k.conislocal THEN ${ALTER_FOSTER} ELSE 'ALTER TABLE ' || t.oid::regclass END || ${ADD_CONSTRAINT}
  FROM pg_constraint k WHERE k.conrelid = t.oid AND k.convalidated = ${sql.lit(valid)}
    AND (k.contype = 'n' OR ${sql.lit(withChecks)} AND k.contype = 'c' AND NOT k.conislocal AND NOT t.relispartition)
    AND NOT (t.relispartition AND NOT k.convalidated AND EXISTS (
      SELECT FROM pg_inherits JOIN pg_constraint p ON p.conrelid = inhparent WHERE inhrelid = t.oid AND p.conname = k.conname))
  ORDER BY k.conname`;

/** An identity's sequence is logged as its table is, unless it is told otherwise. */
export const identities = (version: number): Statements => sql`
  SELECT unnest(ARRAY[
    format('ALTER TABLE %s ALTER COLUMN %I ADD GENERATED %s AS IDENTITY (SEQUENCE NAME %s %s)', t.oid::regclass, a.attname,
      CASE a.attidentity WHEN 'a' THEN 'ALWAYS' ELSE 'BY DEFAULT' END, seqrelid::regclass, ${SEQUENCE_OPTIONS}),
    (SELECT format('ALTER SEQUENCE %s SET %sLOGGED', oid::regclass, CASE relpersistence WHEN 'u' THEN 'UN' END)
     FROM pg_class WHERE oid = seqrelid AND ${sql.lit(version >= 150000)} AND 'u' IN (relpersistence, t.relpersistence))])
  FROM ${sequencesOwnedBy(sql`t.oid`)} AND d.deptype = 'i' ORDER BY a.attnum`;

export const attachment: Statements = sql`
  SELECT format('ALTER TABLE %s ATTACH PARTITION %s %s', inhparent::regclass, t.oid::regclass, pg_get_expr(t.relpartbound, t.oid))
  FROM pg_inherits WHERE inhrelid = t.oid AND t.relispartition`;

/** An event trigger may have turned it on, and it would stand in the way of the rows. */
export const noRowSecurity: Statements = sql`SELECT ${ALTER} || ' DISABLE ROW LEVEL SECURITY, NO FORCE ROW LEVEL SECURITY'`;

export const tableSettings: Statements = sql`
  SELECT ${ALTER} || unnest(ARRAY[
    ' REPLICA IDENTITY ' || CASE t.relreplident WHEN 'f' THEN 'FULL' WHEN 'n' THEN 'NOTHING' END,
    CASE WHEN t.relrowsecurity THEN ' ENABLE ROW LEVEL SECURITY' END,
    CASE WHEN t.relforcerowsecurity THEN ' FORCE ROW LEVEL SECURITY' END])`;
