import { sql } from 'kysely';
import type { Session } from '../postgres/session.js';
import type { Sql } from '../postgres/sql.js';
import type { Key } from './graph.js';
import { givenKeys } from './objects.js';

// The statements that give a new object the privileges that it had.

export const roleOf = (oid: Sql): Sql => sql`CASE ${oid} WHEN 0 THEN 'PUBLIC' ELSE ${oid}::regrole::text END`;

/** For a row of aclexplode. A grant that another role made is made in its name. */
const grantOf = (privileges: Sql, on: Sql, owner: Sql): Sql => sql`concat(
  CASE WHEN grantor <> ${owner} THEN 'SET LOCAL ROLE ' || grantor::regrole || '; ' END,
  'GRANT ', ${privileges}, ' ON ', ${on}, ' TO ', ${roleOf(sql`grantee`)}, CASE WHEN is_grantable THEN ' WITH GRANT OPTION' END)`;

/**
 * What turns the privileges `base` into `acl`, as an array. `on` is as in GRANT. Whoever has all that there are gets
 * ALL, and so also those that a later version adds.
 */
export const grantStatements = (on: Sql, acl: Sql, base: Sql, owner: Sql): Sql => sql`
  ARRAY(SELECT DISTINCT format('REVOKE ALL ON %s FROM %s', ${on}, ${roleOf(sql`grantee`)})
        FROM unnest(${base}) AS item, aclexplode(ARRAY[item]) WHERE ${acl} IS NOT NULL AND NOT item = ANY (${acl}) ORDER BY 1)
  || ARRAY(SELECT ${grantOf(sql`privilege`, on, owner)} FROM (
       SELECT DISTINCT place, grantor, grantee, is_grantable,
         CASE count(*) OVER (PARTITION BY place, is_grantable) WHEN (SELECT count(*) FROM aclexplode(${base}) WHERE grantee = ${owner})
           THEN 'ALL' ELSE privilege_type END AS privilege
       FROM unnest(${acl}) WITH ORDINALITY AS items (item, place), aclexplode(ARRAY[item]) WHERE NOT item = ANY (${base})) AS given
     ORDER BY place, privilege)`;

/** A `public` that is as initdb made it says nothing, so that a restore keeps the one of its own server's version. */
const GRANTABLE = sql`
  SELECT CASE relkind WHEN 'S' THEN 'SEQUENCE ' ELSE 'TABLE ' END || oid::regclass, relowner, relacl,
         acldefault(CASE relkind WHEN 'S' THEN 's' ELSE 'r' END::"char", relowner) FROM pg_class WHERE (tableoid, oid) = (catalog, id)
  UNION ALL SELECT 'ROUTINE ' || oid::regprocedure, proowner, proacl, acldefault('f', proowner) FROM pg_proc WHERE (tableoid, oid) = (catalog, id)
  UNION ALL SELECT 'TYPE ' || oid::regtype, typowner, typacl, acldefault('T', typowner) FROM pg_type WHERE (tableoid, oid) = (catalog, id)
  UNION ALL SELECT 'SCHEMA ' || oid::regnamespace, nspowner, nspacl, acldefault('n', nspowner) FROM pg_namespace n
    WHERE (tableoid, oid) = (catalog, id) AND NOT EXISTS (SELECT FROM pg_init_privs WHERE (classoid, objoid, initprivs) = (catalog, id, nspacl))`;

const COLUMN_GRANTS = sql`ARRAY(
  SELECT ${grantOf(sql`format('%s (%I)', privilege_type, attname)`, sql`o.target`, sql`o.owner`)}
  FROM pg_attribute, aclexplode(nullif(attacl, '{}')) WITH ORDINALITY
  WHERE catalog = 'pg_class'::regclass AND attrelid = id AND NOT attisdropped ORDER BY attnum, ordinality)`;

/** By object, for those that have privileges. Call it under the catalog's search path. */
export async function describeGrants(session: Session, keys: Iterable<Key>): Promise<Map<Key, string[]>> {
  const rows = await session.query(sql<{ key: Key; statements: string[] }>`
    SELECT key, to_json(ARRAY(SELECT 'REVOKE ALL ON SCHEMA public FROM PUBLIC' WHERE o.target = 'SCHEMA public')
      || ${grantStatements(sql`o.target`, sql`o.acl`, sql`o.base`, sql`o.owner`)} || ${COLUMN_GRANTS}) AS statements
    FROM ${givenKeys(keys)}, LATERAL (${GRANTABLE}) AS o (target, owner, acl, base)`);
  return new Map(rows.map(({ key, statements }) => [key, statements]));
}
