import { sql } from 'kysely';
import { roleOf } from '../../../db/ddl/access.js';
import { asOwnCode, runAll, type Surroundings } from '../../../db/ddl/replay.js';
import type { Session } from '../../../db/postgres/session.js';
import type { Sql } from '../../../db/postgres/sql.js';
import type { Restoration } from '../engine/restoration.js';

// What a restore makes is to have the source's grants, and no others.

/**
 * Keeps the role's default privileges in this database from what a restore makes. Returns the statements that bring them
 * back. Call it under the catalog's search path.
 */
export async function suspendDefaultPrivileges(session: Session, surroundings: Surroundings): Promise<string[]> {
  const change = (from: Sql, to: Sql): Sql => sql`to_json(
    ARRAY(SELECT DISTINCT format('%s REVOKE ALL ON %s FROM %s', alter_defaults, objects, ${roleOf(sql`grantee`)}) FROM aclexplode(nullif(${from}, '{}')))
    || ARRAY(SELECT format('%s GRANT %s ON %s TO %s %s', alter_defaults, privilege_type, objects, ${roleOf(sql`grantee`)},
      CASE WHEN is_grantable THEN 'WITH GRANT OPTION' END) FROM aclexplode(nullif(${to}, '{}'))))`;
  const rows = await session.query(sql<{ suspend: string[]; resume: string[] }>`
    SELECT ${change(sql`defaclacl`, sql`usual`)} AS suspend, ${change(sql`usual`, sql`defaclacl`)} AS resume
    FROM pg_default_acl, LATERAL (SELECT
      concat('ALTER DEFAULT PRIVILEGES', ' IN SCHEMA ' || nullif(defaclnamespace, 0)::regnamespace) AS alter_defaults,
      CASE defaclobjtype WHEN 'r' THEN 'TABLES' WHEN 'S' THEN 'SEQUENCES' WHEN 'f' THEN 'FUNCTIONS' WHEN 'T' THEN 'TYPES'
        WHEN 'n' THEN 'SCHEMAS' ELSE 'LARGE OBJECTS' END AS objects,
      CASE defaclnamespace WHEN 0 THEN acldefault(CASE defaclobjtype WHEN 'S' THEN 's' ELSE defaclobjtype END, defaclrole) END AS usual) AS parts
    WHERE pg_get_userbyid(defaclrole) = current_user`);
  await asOwnCode(session, surroundings, () =>
    runAll(
      session,
      rows.flatMap(({ suspend }) => suspend),
    ),
  );
  return rows.flatMap(({ resume }) => resume);
}

/** Takes back what this database's event triggers have granted on the new relations. Call it under the catalog's search path. */
export async function revokeAutomaticGrants({ session, builder, surroundings }: Restoration): Promise<void> {
  const names = builder.made.flatMap(({ kind, name, schema }) =>
    schema !== undefined && /^(TABLE|(MATERIALIZED )?VIEW|SEQUENCE)$/.test(kind) ? name : [],
  );
  const grants = await session.query(sql<{ revoke: string }>`
    SELECT DISTINCT format('REVOKE ALL ON %s FROM %s CASCADE', c.oid::regclass, ${roleOf(sql`grantee`)}) AS revoke
    FROM pg_class c, aclexplode(nullif(relacl, '{}'))
    WHERE EXISTS (SELECT FROM pg_event_trigger) AND c.oid::regclass::text IN (SELECT unnest(${names}::text[])) AND grantee <> relowner`);
  const revokes = grants.map(({ revoke }) => revoke);
  if (revokes.length > 0) await asOwnCode(session, surroundings, () => runAll(session, revokes));
}
