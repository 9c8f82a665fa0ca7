import { sql } from 'kysely';
import { keepShape } from '../../../db/ddl/keep-shape.js';
import { attempt, untilSettled } from '../../../db/ddl/replay.js';
import { RELATIONS } from '../../../db/postgres/catalog.js';
import type { Session } from '../../../db/postgres/session.js';
import { givenNames, type Sql, type TableName } from '../../../db/postgres/sql.js';

// Makes restored definitions fit to take any of their rows, at any time, and to leave no trace of them in the WAL or in
// pg_statistic. Each function takes a session in the scratch database, under the catalog's search path.

/** It is on while rows are loaded. */
export const LOADING_SETTING = 'f2.loading';

/** An error's text and a parameter may quote a cell. Only a superuser may keep them out of the server's log. */
export const QUIET_LOG = { log_min_messages: 'log', log_parameter_max_length: '0' };

/** The relations that the database did not begin with, as `c`. */
export const OWN_RELATIONS = sql`pg_class c WHERE c.oid >= 16384`;

export const isOfExtension = (catalog: string, oid: Sql): Sql => sql`EXISTS (
  SELECT FROM pg_depend WHERE (classid, objid, deptype) = (${sql.lit(catalog)}::regclass, ${oid}, 'e'))`;

/** The OIDs that a stored expression or query has under a label of its nodes. pg_depend leaves out what is built in. */
export const oidsIn = (tree: Sql, label: string): Sql =>
  sql`SELECT found[1]::oid FROM regexp_matches(${tree}::text, ${sql.lit(`:${label} (\\d+)`)}, 'g') AS found`;

/** Whether an expression may turn down, or change, a row that it once let pass. */
const isUnsteady = (tree: Sql): Sql => sql`(${tree}::text LIKE '%{SQLVALUEFUNCTION%' OR EXISTS (
  SELECT FROM pg_proc p WHERE p.oid IN (${oidsIn(tree, '(?:op)?funcid')})
    AND (provolatile <> 'i' OR p.oid >= 16384 AND NOT ${isOfExtension('pg_proc', sql`p.oid`)})))`;

async function listStatements(session: Session, query: Sql): Promise<string[]> {
  const rows = await session.query(sql<{ statement: string }>`SELECT statement FROM (${query}) AS listed (statement)`);
  return rows.map(({ statement }) => statement);
}

/** Runs the statements that a query gives. */
export async function runListed(session: Session, query: Sql): Promise<void> {
  const statements = await listStatements(session, query);
  if (statements.length > 0) await session.execute(statements.join(';\n'));
}

export function keepRowsOutOfLog(session: Session): Promise<void> {
  return runListed(
    session,
    sql`SELECT format('ALTER TABLE %s SET UNLOGGED', c.oid::regclass) FROM ${OWN_RELATIONS} AND relkind = 'r' AND relpersistence = 'p'
          AND NOT ${isOfExtension('pg_class', sql`c.oid`)}`,
  );
}

/** A table whose rows were not stored would pass for empty. */
export function dropTablesWithoutRows(session: Session, stored: TableName[]): Promise<void> {
  return runListed(
    session,
    sql`SELECT format('DROP TABLE IF EXISTS %s CASCADE', c.oid::regclass) FROM ${OWN_RELATIONS}
          AND relkind IN ('r', 'p') AND NOT relispartition AND NOT ${isOfExtension('pg_class', sql`c.oid`)}
          AND c.oid NOT IN (SELECT c.oid FROM ${givenNames(stored)} JOIN (${RELATIONS}) ON (nspname, relname) = (given.schema, given.name))`,
  );
}

/** Filling a materialized view would write its rows to the WAL, so each becomes a view. */
async function computeViewsAfresh(session: Session): Promise<void> {
  const dropping = await listStatements(
    session,
    sql`SELECT format('DROP MATERIALIZED VIEW IF EXISTS %s CASCADE', c.oid::regclass) FROM ${OWN_RELATIONS} AND relkind = 'm'`,
  );
  if (dropping.length === 0) return;
  const dependents = await session.query(sql<{ statement: string; relation: number | null; routine: number | null }>`
    SELECT format('CREATE VIEW %s AS %s', c.oid::regclass, pg_get_viewdef(c.oid)) AS statement, c.oid AS relation, NULL::oid AS routine
    FROM ${OWN_RELATIONS} AND relkind IN ('v', 'm')
    UNION ALL SELECT pg_get_functiondef(oid), NULL, oid FROM pg_proc
    WHERE oid >= 16384 AND prokind IN ('f', 'p') AND NOT ${isOfExtension('pg_proc', sql`pg_proc.oid`)}`);
  await session.execute(dropping.join(';\n'));
  const kept = await session.query(sql<{ oid: number }>`
    SELECT oid FROM ${OWN_RELATIONS} UNION ALL SELECT oid FROM pg_proc WHERE oid >= 16384`);
  const isKept = new Set(kept.map(({ oid }) => oid));
  const gone = dependents.filter(({ relation, routine }) => !isKept.has((relation ?? routine)!));
  await session.execute('SET LOCAL check_function_bodies = off');
  await untilSettled(gone, ({ statement, relation }) =>
    attempt(session, relation === null ? statement : keepShape(statement)),
  );
}

/** Such a check still judges a value that a query casts to its domain. */
function passRowsByChecks(session: Session): Promise<void> {
  return runListed(
    session,
    sql`SELECT format('ALTER %1$s DROP CONSTRAINT %2$I', host, conname) || CASE contype WHEN 'c' THEN format(
          '; ALTER %1$s ADD CONSTRAINT %2$I CHECK (CASE WHEN current_setting(%3$L, true) = ''on'' THEN true ELSE %4$s END) %5$s NOT VALID',
          host, conname, ${LOADING_SETTING}::text, pg_get_expr(conbin, conrelid), CASE WHEN connoinherit AND conrelid <> 0 THEN 'NO INHERIT' END) ELSE '' END
        FROM pg_constraint, LATERAL (
          SELECT CASE conrelid WHEN 0 THEN 'DOMAIN ' || contypid::regtype ELSE 'TABLE ' || conrelid::regclass END) AS hosts (host)
        WHERE oid >= 16384 AND coninhcount = 0 AND contype IN ('c', 'n') AND (NOT convalidated OR ${isUnsteady(sql`conbin`)})`,
  );
}

/** Returns whether the session can load rows past the foreign keys, which otherwise must go. */
async function becomeReplica(session: Session): Promise<boolean> {
  return (await attempt(session, 'SET session_replication_role = replica')) === undefined;
}

export async function prepareForRows(session: Session, stored: TableName[]): Promise<void> {
  await computeViewsAfresh(session);
  await passRowsByChecks(session);
  const isReplica = await becomeReplica(session);
  const alter = (change: string, relation: Sql, ...names: Sql[]): Sql =>
    sql`SELECT format(${sql.lit(`ALTER TABLE %s ${change}`)}, ${sql.join([sql`${relation}::regclass`, ...names])})`;
  const fires = (enabled: Sql): Sql => sql`${enabled} IN ('A', ${isReplica ? sql`'R'` : sql`'O'`})`;
  const changes = [
    sql`${alter('DROP CONSTRAINT %I', sql`conrelid`, sql`conname`)} FROM pg_constraint
        WHERE contype = 'f' AND conparentid = 0 AND conrelid >= 16384 AND NOT ${sql.lit(isReplica)}`,
    sql`${alter('DISABLE TRIGGER %I', sql`tgrelid`, sql`tgname`)} FROM pg_trigger WHERE tgconstrrelid = 0 AND ${fires(sql`tgenabled`)}`,
    sql`${alter('DISABLE RULE %I', sql`ev_class`, sql`rulename`)} FROM pg_rewrite, ${OWN_RELATIONS} AND ev_class = c.oid
        AND relkind IN ('r', 'p') AND ${fires(sql`ev_enabled`)}`,
    // A foreign partition or heir would be read with its parent's privileges, and written to as rows are loaded.
    sql`SELECT format('ALTER FOREIGN DATA WRAPPER %I NO HANDLER', fdwname) FROM pg_foreign_data_wrapper
        WHERE fdwhandler <> 0 AND current_setting('is_superuser')::bool`,
    // The stored rows are all that there are, whatever a policy would show.
    sql`${alter('DISABLE ROW LEVEL SECURITY', sql`c.oid`)} FROM ${OWN_RELATIONS} AND relrowsecurity`,
    sql`${alter('ALTER %I DROP EXPRESSION IF EXISTS', sql`adrelid`, sql`attname`)} FROM pg_attrdef
        JOIN pg_attribute ON (attrelid, attnum) = (adrelid, adnum) WHERE attgenerated = 's' AND attinhcount = 0 AND ${isUnsteady(sql`adbin`)}`,
    sql`${alter('SET UNLOGGED', sql`c.oid`)} FROM ${givenNames(stored)} JOIN (${RELATIONS}) ON (nspname, relname) = (given.schema, given.name)
        WHERE relkind = 'r' AND relpersistence = 'p'`,
    sql`${alter('SET (autovacuum_enabled = off)', sql`c.oid`)} FROM ${OWN_RELATIONS} AND relkind = 'r' AND relpersistence = 'u'`,
    // Somebody may run ANALYZE in every database of the server.
    sql`SELECT format('ALTER %s %s %s', CASE relkind WHEN 'i' THEN 'INDEX' ELSE 'TABLE ONLY' END, c.oid::regclass,
          string_agg(format('ALTER %s SET STATISTICS 0', CASE relkind WHEN 'i' THEN attnum::text ELSE quote_ident(attname) END), ', '))
        FROM pg_class c JOIN pg_attribute ON attrelid = c.oid LEFT JOIN pg_index ON indexrelid = c.oid
        WHERE c.oid >= 16384 AND attnum > 0 AND NOT attisdropped AND attgenerated <> 'v'
          AND (relkind = 'p' OR relpersistence = 'u' AND (relkind = 'r' OR indkey[attnum - 1] = 0)) GROUP BY c.oid, relkind`,
  ];
  for (const change of changes) await runListed(session, change);
}
