import { sql } from 'kysely';
import { roleOf } from '../../../db/ddl/access.js';
import { asOwnCode, runAll, type Surroundings } from '../../../db/ddl/replay.js';
import type { Session } from '../../../db/postgres/session.js';
import type { Sql } from '../../../db/postgres/sql.js';

/**
 * Keeps the role's default privileges in this database from what a restore makes, which is to have the source's grants
 * and no others. Returns the statements that bring them back. Call it under the catalog's search path.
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
