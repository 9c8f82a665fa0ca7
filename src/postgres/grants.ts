import { isDeepStrictEqual } from 'node:util';
import { sql } from 'kysely';
import { tampered } from '../errors.js';
import type { Grant } from '../manifest/definition-schema.js';
import type { Session } from './session.js';
import { compile, type Sql, tableId, type TableName } from './sql.js';
import { define } from './transaction.js';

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

async function ownerOf(session: Session, relation: string): Promise<{ role: string; owner: string }> {
  return session.one(sql<{ role: string; owner: string }>`
    SELECT current_user AS role, pg_get_userbyid(relowner) AS owner FROM pg_class WHERE oid = ${relation}::regclass`);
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
  const { role, owner } = await ownerOf(session, relation);
  const revokes = [...new Set(present.map((grant) => grant.grantee))].map(
    (grantee) => sql`REVOKE ALL ON ${sql.raw(relation)} FROM ${roleOf(grantee)}`,
  );
  const given = grants.flatMap(({ column, grantor, grantee, privilege, grantable }) => {
    if (!/^[A-Z]+$/.test(privilege)) throw tampered('The server reports a privilege that PostgreSQL does not have.');
    const grant = sql`
      GRANT ${sql.raw(privilege)} ${column === null ? sql`` : sql`(${sql.id(column)})`} ON ${sql.raw(relation)}
      TO ${roleOf(grantee)} ${sql.raw(grantable ? 'WITH GRANT OPTION' : '')}`;
    if (!asGrantors || grantor === owner) return [grant];
    return [sql`SET LOCAL ROLE ${sql.id(grantor)}`, grant, sql`SET LOCAL ROLE ${sql.id(role)}`];
  });
  await define(session, ...revokes, ...given);
}

/** Takes back what ALTER DEFAULT PRIVILEGES gives others on a table or schema of ours. `name` is SQL. */
export async function revokeDefaults(session: Session, kind: 'TABLE' | 'SCHEMA', name: Sql): Promise<void> {
  const text = compile(name).sql;
  const object =
    kind === 'TABLE'
      ? sql`SELECT relowner, relnamespace, relacl, 'r' FROM pg_class WHERE oid = ${text}::regclass`
      : sql`SELECT nspowner, 0::oid, nspacl, 'n' FROM pg_namespace WHERE oid = ${text}::regnamespace`;
  const granted = await session.query(sql<{ grantee: string | null; privilege: string }>`
    SELECT CASE WHEN grantee <> 0 THEN pg_get_userbyid(grantee) END AS grantee, privilege_type AS privilege
    FROM (${object}) AS o (owner, namespace, acl, kind), aclexplode(acl)
    WHERE grantee <> owner AND pg_has_role(owner, 'USAGE') AND privilege_type ~ '^[A-Z]+$' AND (grantee, privilege_type) IN (
      SELECT grantee, privilege_type FROM pg_default_acl, aclexplode(nullif(defaclacl, '{}'))
      WHERE defaclrole = owner AND defaclnamespace IN (0, namespace) AND defaclobjtype::text = kind)`);
  const revokes = granted.map(
    ({ grantee, privilege }) =>
      sql`REVOKE ${sql.raw(privilege)} ON ${sql.raw(kind)} ${name} FROM ${roleOf(grantee)} CASCADE`,
  );
  await define(session, ...revokes);
}

/**
 * Gives a table the owner of another, who may only read it. An application that goes on writing to the name must not
 * be able to damage the only copy.
 */
export async function makeReadOnlyLike(session: Session, model: TableName, table: TableName): Promise<void> {
  const { owner } = await ownerOf(session, compile(tableId(model)).sql);
  await define(session, sql`ALTER TABLE ${tableId(table)} OWNER TO ${sql.id(owner)}`);
  const reading = { column: null, grantor: owner, grantee: owner, privilege: 'SELECT', grantable: false };
  await replaceGrants(session, compile(tableId(table)).sql, [reading], false);
}

/** Locking out writers takes a privilege to write, even for the owner. */
export async function allowLocking(session: Session, table: TableName): Promise<void> {
  await define(session, sql`GRANT UPDATE ON ${tableId(table)} TO CURRENT_USER`);
}
