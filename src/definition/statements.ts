// Catalog queries that each give, in order, the statements that rebuild one aspect of the table `t`.
import { sql } from 'kysely';
import type { Sql } from '../postgres/sql.js';

export type Statements = Sql<{ statement: string }>;

/** Storage options, such as `fillfactor=70`, as SQL. */
const optionList = (options: Sql, prefix = ''): Sql => sql`(
  SELECT string_agg(format('%s%I=%L', ${sql.lit(prefix)}::text, option_name, option_value), ', ') FROM pg_options_to_table(${options}))`;

const useTablespace = (oid: Sql): Sql =>
  sql`format('SET LOCAL default_tablespace = %L; ', coalesce((SELECT spcname::text FROM pg_tablespace WHERE oid = ${oid}), ''))`;

const firing = (state: Sql): Sql =>
  sql`CASE ${state} WHEN 'D' THEN 'DISABLE' WHEN 'R' THEN 'ENABLE REPLICA' WHEN 'A' THEN 'ENABLE ALWAYS' END`;

const COLUMNS = sql`pg_attribute a WHERE a.attrelid = t.oid AND a.attnum > 0 AND NOT a.attisdropped`;
/** Some servers keep notes of their own among a column's options. */
const USER_OPTIONS = sql`nullif(ARRAY(SELECT option FROM unnest(a.attoptions) AS option WHERE option ~ '^n_distinct'), '{}')`;
const ALTER = sql`'ALTER TABLE ' || t.oid::regclass`;
const ALTER_COLUMN = sql`${ALTER} || ' ALTER COLUMN ' || quote_ident(a.attname)`;
const EXPRESSION = sql`(SELECT pg_get_expr(adbin, adrelid) FROM pg_attrdef WHERE adrelid = t.oid AND adnum = a.attnum)`;

export const createTable: Statements = sql`
  SELECT ${useTablespace(sql`t.reltablespace`)} || format('CREATE %sTABLE %s (%s) USING %I%s',
    CASE t.relpersistence WHEN 'u' THEN 'UNLOGGED ' END, t.oid::regclass,
    (SELECT string_agg(concat_ws(' ', quote_ident(a.attname), format_type(a.atttypid, a.atttypmod),
       (SELECT 'COLLATE ' || a.attcollation::regcollation FROM pg_type WHERE oid = a.atttypid AND a.attcollation NOT IN (0, typcollation)),
       'GENERATED ALWAYS AS (' || ${EXPRESSION} || CASE a.attgenerated WHEN 's' THEN ') STORED' WHEN 'v' THEN ') VIRTUAL' END),
       ', ' ORDER BY a.attnum) FROM ${COLUMNS}),
    (SELECT amname FROM pg_am WHERE oid = t.relam),
    ' WITH (' || nullif(concat_ws(', ', ${optionList(sql`t.reloptions`)},
      (SELECT ${optionList(sql`toast.reloptions`, 'toast.')} FROM pg_class toast WHERE toast.oid = t.reltoastrelid)), '') || ')')`;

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

export const defaults: Statements = sql`
  SELECT ${ALTER_COLUMN} || ' SET DEFAULT ' || ${EXPRESSION} FROM ${COLUMNS} AND a.attgenerated = '' ORDER BY a.attnum`;

/** `kinds` are letters of `pg_constraint.contype`. */
export const constraints = (kinds: string): Statements => sql`
  SELECT CASE WHEN contype IN ('p', 'u', 'x') THEN ${useTablespace(sql`i.reltablespace`)} ELSE '' END
    || ${ALTER} || format(' ADD CONSTRAINT %I %s', conname, pg_get_constraintdef(k.oid))
    || coalesce(CASE WHEN contype IN ('p', 'u') THEN '; ALTER INDEX ' || i.oid::regclass || ' SET (' || ${optionList(sql`i.reloptions`)} || ')' END, '')
  FROM pg_constraint k LEFT JOIN pg_class i ON i.oid = conindid
  WHERE conrelid = t.oid AND conparentid = 0 AND strpos(${sql.lit(kinds)}, contype::text) > 0 ORDER BY conname`;

const INDEXES = sql`pg_index x JOIN pg_class i ON i.oid = x.indexrelid WHERE x.indrelid = t.oid AND x.indisvalid`;

export const indexes: Statements = sql`
  SELECT ${useTablespace(sql`i.reltablespace`)} || pg_get_indexdef(i.oid) FROM ${INDEXES}
    AND NOT EXISTS (SELECT FROM pg_constraint WHERE conrelid = t.oid AND conindid = i.oid AND contype IN ('p', 'u', 'x'))
  ORDER BY i.relname`;

export const indexSettings: Statements = sql`
  SELECT unnest(ARRAY[
    CASE WHEN x.indisclustered THEN ${ALTER} || ' CLUSTER ON ' || quote_ident(i.relname) END,
    CASE WHEN x.indisreplident THEN ${ALTER} || ' REPLICA IDENTITY USING INDEX ' || quote_ident(i.relname) END]
    || ARRAY(SELECT format('ALTER INDEX %s ALTER COLUMN %s SET STATISTICS %s', i.oid::regclass, attnum, attstattarget)
             FROM pg_attribute WHERE attrelid = i.oid AND attstattarget >= 0 ORDER BY attnum))
  FROM ${INDEXES} ORDER BY i.relname`;

export const statistics: Statements = sql`
  SELECT unnest(ARRAY[pg_get_statisticsobjdef(s.oid),
    'ALTER STATISTICS ' || name || ' SET STATISTICS ' || nullif(stxstattarget, -1),
    'ALTER STATISTICS ' || name || ' OWNER TO ' || stxowner::regrole])
  FROM pg_statistic_ext s, concat(stxnamespace::regnamespace, '.', quote_ident(stxname)) AS name
  WHERE stxrelid = t.oid ORDER BY name`;

export const triggers: Statements = sql`
  SELECT unnest(ARRAY[pg_get_triggerdef(g.oid), ${ALTER} || ' ' || ${firing(sql`tgenabled`)} || ' TRIGGER ' || quote_ident(tgname)])
  FROM pg_trigger g WHERE tgrelid = t.oid AND NOT tgisinternal ORDER BY tgname`;

export const rules: Statements = sql`
  SELECT unnest(ARRAY[pg_get_ruledef(r.oid), ${ALTER} || ' ' || ${firing(sql`ev_enabled`)} || ' RULE ' || quote_ident(rulename)])
  FROM pg_rewrite r WHERE ev_class = t.oid ORDER BY rulename`;

export const policies: Statements = sql`
  SELECT concat_ws(' ', 'CREATE POLICY', quote_ident(polname), 'ON', t.oid::regclass,
    CASE WHEN NOT polpermissive THEN 'AS RESTRICTIVE' END,
    'FOR', CASE polcmd WHEN 'r' THEN 'SELECT' WHEN 'a' THEN 'INSERT' WHEN 'w' THEN 'UPDATE' WHEN 'd' THEN 'DELETE' ELSE 'ALL' END,
    'TO', (SELECT string_agg(CASE role WHEN 0 THEN 'PUBLIC' ELSE role::regrole::text END, ', ') FROM unnest(polroles) AS role),
    'USING (' || pg_get_expr(polqual, t.oid) || ')', 'WITH CHECK (' || pg_get_expr(polwithcheck, t.oid) || ')')
  FROM pg_policy WHERE polrelid = t.oid ORDER BY polname`;

export const tableSettings: Statements = sql`
  SELECT ${ALTER} || unnest(ARRAY[
    ' REPLICA IDENTITY ' || CASE t.relreplident WHEN 'f' THEN 'FULL' WHEN 'n' THEN 'NOTHING' END,
    CASE WHEN t.relrowsecurity THEN ' ENABLE ROW LEVEL SECURITY' END,
    CASE WHEN t.relforcerowsecurity THEN ' FORCE ROW LEVEL SECURITY' END,
    ' OWNER TO ' || t.relowner::regrole])`;

/** On the table, its columns, and every part that depends on it or on one of its constraints. */
export const comments: Statements = sql`
  SELECT format('COMMENT ON %s %s IS %L',
    CASE o.type WHEN 'table column' THEN 'column' WHEN 'table constraint' THEN 'constraint'
                WHEN 'statistics object' THEN 'statistics' ELSE o.type END, o.identity, description)
  FROM pg_description, pg_identify_object(classoid, objoid, objsubid) AS o
  WHERE o.type <> 'type' AND (classoid, objoid) IN (
    SELECT 'pg_class'::regclass, t.oid
    UNION SELECT classid, objid FROM pg_depend WHERE (refclassid, refobjid) = ('pg_class'::regclass, t.oid)
    UNION SELECT 'pg_class'::regclass, i.oid FROM ${INDEXES})
    AND NOT EXISTS (SELECT FROM pg_index WHERE classoid = 'pg_class'::regclass AND indexrelid = objoid AND NOT indisvalid)
  ORDER BY 1`;
