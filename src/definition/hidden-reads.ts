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
const READ = String.raw`(?:\m(?:from|join|table)\M|,)[\s(]*(?:only\s+)?${QUALIFIED}`;

const unquoted = (index: number): string =>
  `CASE WHEN m[${index}] LIKE '"%' THEN replace(substr(m[${index}], 2, length(m[${index}]) - 2), '""', '"') ELSE lower(m[${index}]) END`;

/** The names in the body of the function `p` that stand where `pattern` has one. */
const namesIn = (pattern: string): Sql => sql`
  SELECT DISTINCT ${sql.raw(unquoted(1))} AS schema, ${sql.raw(unquoted(2))} AS name FROM regexp_matches(p.prosrc, ${pattern}, 'gi') AS m`;

const isNamed = (namespace: string): Sql =>
  sql`(named.schema IS NULL OR named.schema = (SELECT nspname FROM pg_namespace WHERE oid = ${sql.raw(namespace)}))`;

/** It goes by the names in the text, so it may find too much, and it misses a query that is put together as it runs. */
export function listHiddenReads(session: Session): Promise<HiddenRead[]> {
  return session.query(sql<HiddenRead>`
    WITH RECURSIVE calls (catalog, object, routine) AS (
      SELECT classid, objid, refobjid FROM pg_depend
      WHERE refclassid = 'pg_proc'::regclass AND refobjid >= 16384 AND classid IN ('pg_rewrite'::regclass, 'pg_policy'::regclass)
        AND NOT EXISTS (SELECT FROM pg_rewrite r JOIN pg_class c ON c.oid = ev_class
                        WHERE (r.tableoid, r.oid) = (classid, objid) AND (c.relnamespace::regnamespace::text = 'f2' OR EXISTS (
                          SELECT FROM pg_depend e WHERE (e.classid, e.objid, e.deptype) = (c.tableoid, c.oid, 'e'))))
      UNION SELECT catalog, object, next.oid FROM calls JOIN pg_proc p ON p.oid = routine, LATERAL (
        SELECT c.oid FROM (${namesIn(CALL)}) AS named JOIN pg_proc c ON c.proname = named.name::name AND ${isNamed('c.pronamespace')}
        UNION SELECT refobjid FROM pg_depend WHERE (classid, objid, refclassid) = (p.tableoid, p.oid, p.tableoid)) AS next
      WHERE next.oid >= 16384
    )
    SELECT DISTINCT catalog, object, c.oid AS relation FROM calls JOIN pg_proc p ON p.oid = routine, LATERAL (${namesIn(READ)}) AS named
    JOIN pg_class c ON c.relname = named.name::name AND ${isNamed('c.relnamespace')}
    WHERE c.oid >= 16384 AND c.relkind IN ('r', 'p', 'v', 'm') AND c.relpersistence <> 't'`);
}
