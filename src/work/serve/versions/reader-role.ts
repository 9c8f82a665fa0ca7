import { sql } from 'kysely';
import { createScramSha256Data } from 'pg-gateway';
import { refused } from '../../../core/errors.js';
import { attempt } from '../../../db/ddl/replay.js';
import type { Job } from '../../../db/job/job.js';
import type { Session } from '../../../db/postgres/session.js';
import { compile, literal, type Sql } from '../../../db/postgres/sql.js';
import { isOfExtension, oidsIn, OWN_RELATIONS, QUIET_LOG, runListed } from '../../query/copy/take-rows.js';

// Clients' SQL runs as a role that logs in by itself, so that no statement can lead back to a stronger one. It is a member
// of nothing, and may read the stored tables of one scratch database.

export interface ReaderRole {
  /** Also the database's. */
  name: string;
  password: string;
  searchPath: string[];
  /** The source's. */
  settings: Record<string, string>;
}

/** Anyone may call these. They write to the server's files, or stop the other clients, who have the same role. */
const WRITING_FUNCTIONS = [
  ...['lo_create', 'lo_creat', 'lo_from_bytea', 'pg_logical_emit_message', 'pg_notify'],
  ...['pg_cancel_backend', 'pg_terminate_backend'],
];

const OWN_SCHEMAS = sql`pg_namespace WHERE nspname !~ '^pg_' AND nspname <> 'information_schema'`;

/** A view reads with its owner's rights, so one that reaches anything closed to the role stays closed. */
const CLOSED_RELATIONS = sql`
  WITH RECURSIVE reads AS (SELECT ev_class AS reader, relation FROM pg_rewrite, LATERAL (${oidsIn(sql`ev_action`, 'relid')}) AS found (relation)
                           WHERE ev_class >= 16384 AND ev_type = '1'),
    closed (oid) AS (
      SELECT oid FROM pg_class WHERE CASE WHEN oid < 16384 THEN relkind IN ('r', 'v') AND NOT has_table_privilege('public', oid, 'SELECT')
                                          ELSE relkind NOT IN ('r', 'p', 'v') END
      UNION SELECT reader FROM closed JOIN reads ON relation = closed.oid)
  TABLE closed`;

/** Of the function `p`: whether it may reach files, programs or other servers, as dblink's and PL/Python's do. */
const REACHES_OUT = sql`p.prokind <> 'a' AND NOT (SELECT lanpltrusted FROM pg_language WHERE oid = prolang) AND NOT CASE
  WHEN prolang NOT IN (SELECT oid FROM pg_language WHERE lanname IN ('c', 'internal')) THEN false
  WHEN NOT ${isOfExtension('pg_proc', sql`p.oid`)} THEN provolatile = 'i' AND NOT EXISTS (
    SELECT FROM pg_proc original WHERE original.oid < 16384 AND original.prosrc = p.prosrc
      AND (original.provolatile = 'v' OR original.proacl IS NOT NULL))
  ELSE provolatile <> 'v' OR EXISTS (
    SELECT FROM pg_depend JOIN pg_extension e ON e.oid = refobjid JOIN trusted ON name = extname
    WHERE (classid, objid, deptype) = (p.tableoid, p.oid, 'e')) END`;

/** An aggregate's functions are called with the rights of its owner. */
const lendsRights = (role: string): Sql => sql`EXISTS (
  SELECT FROM pg_aggregate, unnest(ARRAY[aggtransfn, aggfinalfn, aggcombinefn, aggserialfn, aggdeserialfn,
                                         aggmtransfn, aggminvtransfn, aggmfinalfn]::oid[]) AS part
  WHERE aggfnoid = p.oid AND part <> 0 AND NOT has_function_privilege(${role}, part, 'EXECUTE'))`;

function privileges(role: string): Sql[] {
  const grant = (statement: string, object: Sql): Sql => sql`format(${sql.lit(statement)}, ${object}, ${role}::text)`;
  const routine = sql`p.oid::regprocedure`;
  return [
    sql`SELECT ${grant('REVOKE ALL ON SCHEMA %1$I FROM PUBLIC; GRANT USAGE ON SCHEMA %1$I TO %2$I', sql`nspname`)} FROM ${OWN_SCHEMAS}`,
    sql`SELECT format('REVOKE ALL ON %s FROM PUBLIC', c.oid::regclass) FROM ${OWN_RELATIONS} AND relkind IN ('r', 'p', 'v', 'f', 'S')`,
    // information_schema shows a table's constraints only to a role that has more than SELECT.
    sql`SELECT ${grant('GRANT SELECT, REFERENCES ON %s TO %I', sql`c.oid::regclass`)} FROM ${OWN_RELATIONS} AND c.oid NOT IN (${CLOSED_RELATIONS})`,
    sql`SELECT format('ALTER ROUTINE %s SECURITY INVOKER', ${routine}) FROM pg_proc p WHERE oid >= 16384 AND prosecdef`,
    sql`WITH trusted AS MATERIALIZED (SELECT name FROM pg_available_extension_versions WHERE trusted AND installed)
        SELECT CASE WHEN ${REACHES_OUT} THEN format('REVOKE ALL ON ROUTINE %s FROM PUBLIC', ${routine})
                    WHEN proacl IS NOT NULL AND NOT ${isOfExtension('pg_proc', sql`p.oid`)}
                    THEN ${grant('GRANT EXECUTE ON ROUTINE %s TO %I', routine)} ELSE '' END FROM pg_proc p WHERE oid >= 16384`,
    sql`SELECT format('REVOKE ALL ON ROUTINE %s FROM PUBLIC', ${routine}) FROM pg_proc p WHERE oid < 16384 AND proname = ANY (${WRITING_FUNCTIONS})`,
    sql`SELECT ${grant('REVOKE ALL ON ROUTINE %s FROM PUBLIC, %I', routine)} FROM pg_proc p WHERE oid >= 16384 AND ${lendsRights(role)}`,
  ];
}

/**
 * information_schema shows checks, the targets of foreign keys and the text of views only to their owners. Its views are
 * made anew, with a pg_has_role that comes first on the search path. Only a superuser can do that.
 */
async function openInformationSchema(session: Session): Promise<void> {
  const views = await session.query(sql<{ statement: string }>`
    SELECT format('CREATE OR REPLACE VIEW %s AS %s', oid::regclass, pg_get_viewdef(oid)) AS statement FROM pg_class
    WHERE relnamespace = 'information_schema'::regnamespace AND relkind = 'v' AND relname !~ 'role|user_mapping|foreign|privileges'`);
  const statements = [
    "CREATE FUNCTION information_schema.pg_has_role(oid, text) RETURNS boolean IMMUTABLE LANGUAGE sql AS 'SELECT true'",
    'SET LOCAL search_path = information_schema, pg_catalog',
    ...views.map(({ statement }) => statement),
    'SET LOCAL search_path = pg_catalog',
  ];
  await attempt(session, statements.join(';\n'), /^42501$/);
}

/** A REVOKE that the role may not make is only a warning to the server, so the outcome is looked at. */
async function checkConfined(job: Job, session: Session, role: string): Promise<void> {
  const { escapes, writes } = await session.one(sql<{ escapes: string | null; writes: boolean }>`
    WITH trusted AS MATERIALIZED (SELECT name FROM pg_available_extension_versions WHERE trusted AND installed)
    SELECT coalesce(
        (SELECT min(c.oid::regclass::text) FROM ${OWN_RELATIONS} AND relkind IN ('r', 'p', 'v', 'f')
           AND (has_table_privilege(${role}, c.oid, 'DELETE, TRUNCATE, TRIGGER') OR has_any_column_privilege(${role}, c.oid, 'INSERT, UPDATE'))),
        (SELECT min(p.oid::regprocedure::text) FROM pg_proc p WHERE oid >= 16384 AND has_function_privilege(${role}, oid, 'EXECUTE')
           AND (prosecdef OR ${REACHES_OUT} OR ${lendsRights(role)}))) AS escapes,
      EXISTS (SELECT FROM ${OWN_SCHEMAS} AND has_schema_privilege(${role}, oid, 'CREATE'))
        OR EXISTS (SELECT FROM pg_proc WHERE oid < 16384 AND proname = ANY (${WRITING_FUNCTIONS})
                   AND has_function_privilege(${role}, oid, 'EXECUTE')) AS writes`);
  if (escapes !== null)
    throw refused(
      'CANNOT_SERVE',
      `Clients cannot be kept from using ${escapes}.`,
      'Connect to --source as a superuser.',
    );
  if (writes)
    job.warn(
      'The role is no superuser, so it cannot take from clients what PostgreSQL grants to everyone, such as pg_notify. See docs/serving.md.',
    );
}

/** `session` is in the scratch database, in the transaction that made its definitions. */
export async function makeReaderRole(job: Job, session: Session, role: ReaderRole): Promise<void> {
  const id = sql.id(role.name);
  const { iterations, salt, storedKey, serverKey } = await createScramSha256Data(role.password);
  const verifier = `SCRAM-SHA-256$${iterations}:${salt}$${storedKey}:${serverKey}`;
  await session.query(sql`CREATE ROLE ${id} LOGIN PASSWORD ${literal(verifier)}`);
  // A member may end the role's connections, which dropping the database takes. A superuser counts as one already.
  const { isMember } = await session.one(
    sql<{ isMember: boolean }>`SELECT pg_has_role(${role.name}, 'USAGE') AS "isMember"`,
  );
  if (!isMember) await session.query(sql`GRANT ${id} TO CURRENT_USER`);
  await session.query(sql`GRANT CONNECT ON DATABASE ${id} TO ${id}`);
  for (const query of privileges(role.name)) await runListed(session, query);
  await openInformationSchema(session);
  const set = (name: string, value: Sql): string =>
    compile(sql`ALTER ROLE ${id} SET ${sql.id(...name.split('.'))} = ${value}`).sql;
  // Without statistics, estimates are often so high that the server would compile the query.
  const own = { default_transaction_read_only: 'on', standard_conforming_strings: 'on', jit: 'off' };
  for (const [name, value] of Object.entries({ ...role.settings, ...own })) {
    const error = await attempt(session, set(name, literal(value)));
    if (error) job.warn(`Clients do not get the source's ${name}. ${error.problem}`);
  }
  // A statement whose client has gone must not go on. Not every server can tell.
  await attempt(session, set('client_connection_check_interval', literal('1000')), /^(42704|22023)$/);
  for (const [name, value] of Object.entries(QUIET_LOG)) await attempt(session, set(name, literal(value)), /^42501$/);
  await session.execute(
    set('search_path', sql.join(['', ...role.searchPath].slice(Number(role.searchPath.length > 0)).map(literal))),
  );
  await checkConfined(job, session, role.name);
}
