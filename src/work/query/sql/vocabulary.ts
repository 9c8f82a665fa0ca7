import { sql } from 'kysely';
import type { Session } from '../../../db/postgres/session.js';
import type { NamedDefinition } from './statement-facts.js';

/** All that is not built in, and through which a statement can run a query or a function. Call it under the catalog's search path. */
export function listDefinitions(session: Session): Promise<NamedDefinition[]> {
  const calls = (...functions: string[]): unknown =>
    sql`(SELECT string_agg(format('%I(', proname), ' ') FROM pg_proc WHERE oid IN (${sql.raw(functions.join())}))`;
  return session.query(sql<NamedDefinition>`
    SELECT relname::text AS word, 'view' AS kind, pg_get_viewdef(oid) AS text FROM pg_class WHERE relkind = 'v' AND oid >= 16384
    UNION ALL
    SELECT word, CASE WHEN lanname IN ('sql', 'plpgsql') THEN 'code' ELSE 'compiled' END,
      CASE prosrc WHEN '' THEN pg_get_functiondef(p.oid) ELSE concat(prosrc, E'\n', pg_get_function_arguments(p.oid)) END
    FROM pg_proc p JOIN pg_language l ON l.oid = prolang LEFT JOIN pg_type t ON t.oid = proargtypes[0],
      unnest(ARRAY[proname || '(', CASE WHEN typtype IN ('c', 'p') THEN '.' || proname END]) AS word
    WHERE p.oid >= 16384 AND prokind <> 'a' AND word IS NOT NULL AND NOT (lanname IN ('c', 'internal') AND provolatile = 'i')
    UNION ALL
    SELECT a.proname || '(', 'code', ${calls('aggtransfn', 'aggfinalfn', 'aggcombinefn', 'aggmtransfn', 'aggminvtransfn', 'aggmfinalfn')}
    FROM pg_aggregate JOIN pg_proc a ON a.oid = aggfnoid WHERE a.oid >= 16384
    UNION ALL
    SELECT oprname, 'code', ${calls('oprcode')} FROM pg_operator WHERE oid >= 16384 AND oprcode <> 0
    UNION ALL
    SELECT CASE WHEN castcontext = 'e' AND t.oid >= 16384 THEN typname ELSE '' END, 'code', ${calls('castfunc')}
    FROM pg_cast c JOIN pg_type t ON t.oid = casttarget WHERE c.oid >= 16384 AND castfunc <> 0
    UNION ALL
    SELECT typname, 'code', pg_get_expr(conbin, 0) FROM pg_constraint JOIN pg_type t ON t.oid = contypid
    WHERE t.oid >= 16384 AND conbin IS NOT NULL`);
}

/** See `Indexed`. */
export async function comparesBytewise(session: Session): Promise<boolean> {
  const found = await session.query(sql`SELECT FROM pg_collation WHERE NOT collisdeterministic LIMIT 1`);
  return found.length === 0;
}
