// pg_depend knows nothing of what a function reads if its body is a string. A view or a policy that calls one would go on
// answering, from ciphertext.
import { sql } from 'kysely';
import type { Session } from '../postgres/session.js';
import type { Sql } from '../postgres/sql.js';

/** A view's rule or a policy, and a relation that it seems to read. */
export interface HiddenRead {
  catalog: number;
  object: number;
  relation: number;
}

const NAME = String.raw`("(?:[^"]|"")+"|[[:alpha:]_][\w$]*)`;
const QUALIFIED = String.raw`(?:${NAME}\s*\.\s*)?${NAME}`;
const CALL = String.raw`${QUALIFIED}\s*\(`;
const READ = String.raw`(?:\m(?:from|join|table)\M|,|^(?=[^\s]+$))[\s(]*(?:only\s+)?${QUALIFIED}`;

const unquoted = (index: number): string =>
  `CASE WHEN m[${index}] LIKE '"%' THEN replace(substr(m[${index}], 2, length(m[${index}]) - 2), '""', '"') ELSE lower(m[${index}]) END`;

/** The names in `text` that stand where `pattern` has one. */
const namesIn = (pattern: string, text: Sql): Sql => sql`
  SELECT DISTINCT ${sql.raw(unquoted(1))} AS schema, ${sql.raw(unquoted(2))} AS name FROM regexp_matches(${text}, ${pattern}, 'gi') AS m`;

const isNamed = (namespace: string): Sql =>
  sql`(named.schema IS NULL OR named.schema = (SELECT nspname FROM pg_namespace WHERE oid = ${sql.raw(namespace)}))`;

/** The built-in functions that run a query or read a table that they are given by name. */
const RUNS_QUERIES = String.raw`^(ts_stat|ts_rewrite|(query|table|cursor|schema|database)_to_xml.*)$`;

/** Names `calls`: the functions that each rule or policy calls, to any depth. The catalog records none that is built in. */
const CALLS = sql`
  users (catalog, object, tree) AS (
    SELECT r.tableoid, r.oid, ev_action::text FROM pg_rewrite r JOIN pg_class c ON c.oid = ev_class
    WHERE r.oid >= 16384 AND c.relnamespace::regnamespace::text <> 'f2'
      AND NOT EXISTS (SELECT FROM pg_depend e WHERE (e.classid, e.objid, e.deptype) = (c.tableoid, c.oid, 'e'))
    UNION ALL SELECT tableoid, oid, concat(polqual, polwithcheck) FROM pg_policy),
  runners AS MATERIALIZED (SELECT oid FROM pg_proc WHERE oid < 16384 AND proname ~ ${RUNS_QUERIES}),
  calls (catalog, object, routine) AS (
    SELECT DISTINCT catalog, object, m[1]::oid FROM users, regexp_matches(tree, ':(?:funcid|opfuncid|aggfnoid|winfnoid) (\\d+)', 'g') AS m
    WHERE m[1]::oid >= 16384 OR m[1]::oid IN (TABLE runners)
    UNION SELECT catalog, object, next.oid FROM calls JOIN pg_proc p ON p.oid = routine, LATERAL (
      SELECT c.oid FROM (${namesIn(CALL, sql`p.prosrc`)}) AS named JOIN pg_proc c ON c.proname = named.name::name AND ${isNamed('c.pronamespace')}
      UNION SELECT refobjid FROM pg_depend WHERE (classid, objid, refclassid) = (p.tableoid, p.oid, p.tableoid)) AS next
    WHERE next.oid >= 16384 OR next.oid IN (TABLE runners))`;

/** Of the function `p`: whether it may run a query that is not in its own text. */
const IS_OPAQUE = sql`(p.oid < 16384 OR p.prosrc ~* '\\mexecute\\M' OR p.provolatile <> 'i'
  AND p.prolang NOT IN (SELECT oid FROM pg_language WHERE lanname IN ('internal', 'sql', 'plpgsql')))`;

/** A view's own strings count if it calls a function that may run them. */
const TEXTS = sql`
  SELECT catalog, object, p.prosrc AS text FROM calls JOIN pg_proc p ON p.oid = routine
  UNION SELECT catalog, object, m[1] FROM (SELECT DISTINCT catalog, object FROM calls JOIN pg_proc p ON p.oid = routine WHERE ${IS_OPAQUE}) AS opaque
    JOIN pg_rewrite r ON (r.tableoid, r.oid) = (catalog, object), regexp_matches(pg_get_ruledef(r.oid), '''((?:[^'']|'''')*)''', 'g') AS m`;

/** It goes by the names in the text, so it may find too much, and it misses a query that is put together as it runs. */
export function listHiddenReads(session: Session): Promise<HiddenRead[]> {
  return session.query(sql<HiddenRead>`
    WITH RECURSIVE ${CALLS}
    SELECT DISTINCT catalog, object, c.oid AS relation FROM (${TEXTS}) AS texts, LATERAL (${namesIn(READ, sql`text`)}) AS named
    JOIN pg_class c ON c.relname = named.name::name AND ${isNamed('c.relnamespace')}
    WHERE c.oid >= 16384 AND c.relkind IN ('r', 'p', 'v', 'm') AND c.relpersistence <> 't'`);
}

/** The materialized views that hold rows from a query which cannot be followed, at once or by way of other views. */
export function listOpaqueViews(session: Session): Promise<{ oid: number; name: string }[]> {
  return session.query(sql<{ oid: number; name: string }>`
    WITH RECURSIVE ${CALLS}, views (oid) AS (
      SELECT ev_class FROM calls JOIN pg_proc p ON p.oid = routine JOIN pg_rewrite r ON (r.tableoid, r.oid) = (catalog, object) WHERE ${IS_OPAQUE}
      UNION SELECT ev_class FROM views JOIN pg_depend ON (refclassid, refobjid) = ('pg_class'::regclass, views.oid)
        JOIN pg_rewrite r ON (r.tableoid, r.oid, r.ev_type) = (classid, objid, '1'))
    SELECT oid, oid::regclass::text AS name FROM views JOIN pg_class USING (oid) WHERE relkind = 'm' AND relispopulated ORDER BY 2`);
}
