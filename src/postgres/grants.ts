import { isDeepStrictEqual } from 'node:util';
import { sql } from 'kysely';
import type { Grant } from '../cipher/manifest-schema.js';
import { tampered } from '../errors.js';
import type { Session } from './session.js';
import type { Sql } from './sql.js';

/** The privileges on a table or sequence and on its columns, in the catalog's order. `relation` is SQL. */
export function listGrants(session: Session, relation: string): Promise<Grant[]> {
  return session.query(sql<Grant>`
    SELECT name AS column, pg_get_userbyid(grantor) AS grantor,
           CASE WHEN grantee <> 0 THEN pg_get_userbyid(grantee) END AS grantee,
           privilege_type AS privilege, is_grantable AS grantable
    FROM (SELECT 0 AS number, NULL::name AS name,
                 coalesce(relacl, acldefault(CASE relkind WHEN 'S' THEN 's' ELSE 'r' END::"char", relowner)) AS acl
          FROM pg_class WHERE oid = ${relation}::regclass
          UNION ALL
          SELECT attnum, attname, attacl FROM pg_attribute
          WHERE attrelid = ${relation}::regclass AND NOT attisdropped AND cardinality(attacl) > 0) AS lists,
         aclexplode(nullif(acl, '{}')) WITH ORDINALITY AS item
    ORDER BY number, item.ordinality`);
}

const roleOf = (name: string | null): Sql => (name === null ? sql`PUBLIC` : sql.id(name));

/**
 * Gives a new relation exactly these privileges, whatever default privileges gave it. With `asGrantors`, each is
 * granted by the role that first granted it; otherwise by the owner.
 */
export async function replaceGrants(
  session: Session,
  relation: string,
  grants: Grant[],
  asGrantors: boolean,
): Promise<void> {
  const present = await listGrants(session, relation);
  if (isDeepStrictEqual(present, grants)) return;
  const { role, owner } = await session.one(sql<{ role: string; owner: string }>`
    SELECT current_user AS role, pg_get_userbyid(relowner) AS owner FROM pg_class WHERE oid = ${relation}::regclass`);
  for (const grantee of new Set(present.map((grant) => grant.grantee))) {
    await session.query(sql`REVOKE ALL ON ${sql.raw(relation)} FROM ${roleOf(grantee)}`);
  }
  for (const { column, grantor, grantee, privilege, grantable } of grants) {
    if (!/^[A-Z]+$/.test(privilege)) throw tampered('The server reports a privilege that PostgreSQL does not have.');
    const byOther = asGrantors && grantor !== owner;
    if (byOther) await session.query(sql`SET LOCAL ROLE ${sql.id(grantor)}`);
    await session.query(sql`
      GRANT ${sql.raw(privilege)} ${column === null ? sql`` : sql`(${sql.id(column)})`} ON ${sql.raw(relation)}
      TO ${roleOf(grantee)} ${sql.raw(grantable ? 'WITH GRANT OPTION' : '')}`);
    if (byOther) await session.query(sql`SET LOCAL ROLE ${sql.id(role)}`);
  }
}
