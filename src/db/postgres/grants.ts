import { isDeepStrictEqual } from 'node:util';
import { sql } from 'kysely';
import { tampered } from '../../core/errors.js';
import type { Access, Grant } from '../../core/format/manifest/definition-schema.js';
import type { Session } from './session.js';
import { compile, type Sql, tableId, type TableName } from './sql.js';
import { define } from './transaction.js';

type Grantable = 'TABLE' | 'ROUTINE';

const catalogOf = (kind: Grantable): Sql =>
  kind === 'ROUTINE'
    ? sql`SELECT oid, proowner AS owner, 0 AS number, NULL::name AS name, coalesce(proacl, acldefault('f', proowner)) AS acl FROM pg_proc`
    : sql`SELECT oid, relowner AS owner, 0 AS number, NULL::name AS name,
                 coalesce(relacl, acldefault(CASE relkind WHEN 'S' THEN 's' ELSE 'r' END::"char", relowner)) AS acl FROM pg_class
          UNION ALL
          SELECT attrelid, NULL, attnum, attname, attacl FROM pg_attribute WHERE NOT attisdropped AND cardinality(attacl) > 0`;

const oidOf = (kind: Grantable, name: Sql | string): Sql =>
  kind === 'ROUTINE' ? sql`${name}::regprocedure::oid` : sql`${name}::regclass::oid`;

/** The privileges on each of some relations and their columns, or routines, in the catalog's order. `names` are SQL. */
export async function listGrantsOf(session: Session, names: string[], kind: Grantable = 'TABLE'): Promise<Grant[][]> {
  const rows = await session.query(sql<{ grants: Grant[] | null }>`
    SELECT (SELECT json_agg(json_build_object(
              'column', name, 'grantor', pg_get_userbyid(grantor), 'grantee', CASE WHEN grantee <> 0 THEN pg_get_userbyid(grantee) END,
              'privilege', privilege_type, 'grantable', is_grantable) ORDER BY number, item.ordinality)
            FROM (${catalogOf(kind)}) AS lists, aclexplode(nullif(acl, '{}')) WITH ORDINALITY AS item
            WHERE oid = ${oidOf(kind, sql`given.value`)}) AS grants
    FROM json_array_elements_text(${JSON.stringify(names)}) WITH ORDINALITY AS given ORDER BY given.ordinality`);
  return rows.map(({ grants }) => grants ?? []);
}

export async function listGrants(session: Session, name: string, kind: Grantable = 'TABLE'): Promise<Grant[]> {
  return (await listGrantsOf(session, [name], kind))[0]!;
}

export function ownerOf(
  session: Session,
  name: string,
  kind: Grantable = 'TABLE',
): Promise<{ role: string; owner: string }> {
  return session.one(sql<{ role: string; owner: string }>`
    SELECT current_user AS role, pg_get_userbyid(owner) AS owner FROM (${catalogOf(kind)}) AS lists
    WHERE oid = ${oidOf(kind, name)} AND number = 0`);
}

export function readingBy(owner: string): Grant {
  return { column: null, grantor: owner, grantee: owner, privilege: 'SELECT', grantable: false };
}

const roleOf = (name: string | null): Sql => (name === null ? sql`PUBLIC` : sql.id(name));

/**
 * What gives a new relation or routine exactly these privileges, whatever default privileges gave it. With `asGrantors`,
 * each is granted by the role that first granted it; otherwise by the owner.
 */
async function grantChanges(
  session: Session,
  relation: string,
  grants: Grant[],
  asGrantors: boolean,
  kind: Grantable,
): Promise<Sql[]> {
  const present = await listGrants(session, relation, kind);
  if (isDeepStrictEqual(present, grants)) return [];
  const { role, owner } = await ownerOf(session, relation, kind);
  const object = sql.raw(kind === 'ROUTINE' ? `ROUTINE ${relation}` : relation);
  const revokes = [...new Set(present.map((grant) => grant.grantee))].map(
    (grantee) => sql`REVOKE ALL ON ${object} FROM ${roleOf(grantee)}`,
  );
  const given = grants.flatMap(({ column, grantor, grantee, privilege, grantable }) => {
    if (!/^[A-Z]+$/.test(privilege)) throw tampered('The server reports a privilege that PostgreSQL does not have.');
    const grant = sql`
      GRANT ${sql.raw(privilege)} ${column === null ? sql`` : sql`(${sql.id(column)})`} ON ${object}
      TO ${roleOf(grantee)} ${sql.raw(grantable ? 'WITH GRANT OPTION' : '')}`;
    if (!asGrantors || grantor === owner) return [grant];
    return [sql`SET LOCAL ROLE ${sql.id(grantor)}`, grant, sql`SET LOCAL ROLE ${sql.id(role)}`];
  });
  return [...revokes, ...given];
}

export async function replaceGrants(
  session: Session,
  table: string,
  grants: Grant[],
  asGrantors: boolean,
): Promise<void> {
  await define(session, ...(await grantChanges(session, table, grants, asGrantors, 'TABLE')));
}

/** For a restore, which has set a search path of its own. */
export async function restoreAccess(session: Session, access: Access[]): Promise<void> {
  for (const { relation, grants, isRoutine } of access) {
    const changes = await grantChanges(session, relation, grants, true, isRoutine ? 'ROUTINE' : 'TABLE');
    if (changes.length > 0) await session.execute(compile(sql.join(changes, sql`;`)).sql);
  }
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
  await replaceGrants(session, compile(tableId(table)).sql, [readingBy(owner)], false);
}

/** Locking out writers takes a privilege to write, even for the owner. */
export async function allowLocking(session: Session, table: TableName): Promise<void> {
  await define(session, sql`GRANT UPDATE ON ${tableId(table)} TO CURRENT_USER`);
}
