// Catalog queries that each give the statements for one kind of thing on the table `t`.
import { sql } from 'kysely';
import type { Sql } from '../../postgres/sql.js';
import type { Statements } from '../statements.js';

const firing = (state: Sql): Sql =>
  sql`CASE ${state} WHEN 'D' THEN 'DISABLE' WHEN 'R' THEN 'ENABLE REPLICA' WHEN 'A' THEN 'ENABLE ALWAYS' END`;

const COLUMNS = sql`pg_attribute a WHERE a.attrelid = t.oid AND a.attnum > 0 AND NOT a.attisdropped`;

const ALTER = sql`'ALTER TABLE ONLY ' || t.oid::regclass`;

const ALTER_COLUMN = sql`${ALTER} || ' ALTER COLUMN ' || quote_ident(a.attname)`;

const EXPRESSION = sql`(SELECT pg_get_expr(adbin, adrelid) FROM pg_attrdef WHERE adrelid = t.oid AND adnum = a.attnum)`;

export const defaults: Statements = sql`
  SELECT ${ALTER_COLUMN} || ' SET DEFAULT ' || ${EXPRESSION} FROM ${COLUMNS} AND a.attgenerated = '' ORDER BY a.attnum`;

const INDEXES = sql`pg_index x JOIN pg_class i ON i.oid = x.indexrelid WHERE x.indrelid = t.oid AND x.indisvalid`;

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
