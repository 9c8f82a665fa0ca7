import { sql } from 'kysely';
import type { StoredRole } from '../../../core/format/manifest/schema-definition.js';
import type { Session } from '../../postgres/session.js';
import { rowsAsJson } from '../../postgres/sql.js';
import { assignment, THIS_DATABASE } from './own-settings.js';

/** pg_shdepend passes over the role that initdb made. */
const OWNS_AS_FIRST_ROLE = sql`
  SELECT relowner FROM pg_class WHERE relowner = 10 AND oid >= 16384 UNION SELECT proowner FROM pg_proc WHERE proowner = 10 AND oid >= 16384
  UNION SELECT nspowner FROM pg_namespace WHERE nspowner = 10 AND oid >= 16384`;

/** From version 16 on, a membership may be granted several times over, and has two more options. */
const MEMBERSHIPS = sql`
  SELECT pg_get_userbyid(roleid) AS role, bool_or(admin_option) AS admin,
    bool_or((to_jsonb(m) ->> 'inherit_option')::boolean) AS inherit, bool_or((to_jsonb(m) ->> 'set_option')::boolean) AS set
  FROM pg_auth_members m WHERE member = r.oid AND pg_get_userbyid(roleid) !~ '^_f2_' GROUP BY 1 ORDER BY 1`;

const SETTINGS = sql`
  SELECT split_part(setting, '=', 1) AS name, substr(setting, strpos(setting, '=') + 1) AS value FROM unnest(rolconfig) AS setting`;

type Row = Omit<StoredRole, 'settings'> & { settings: { name: string; value: string }[] };

/**
 * The roles that this database names, their members, and the roles that any of those belong to. A server's other roles may
 * be other tenants'. pg_roles shows no password. A scratch database's role is ours, and lasts no longer than it.
 */
export async function describeRoles(session: Session): Promise<StoredRole[]> {
  const rows = await session.query(sql<Row>`
    WITH RECURSIVE named (oid) AS (
      SELECT refobjid FROM pg_shdepend WHERE refclassid = 'pg_authid'::regclass
        AND (dbid = ${THIS_DATABASE} OR (classid, objid) = ('pg_database'::regclass, ${THIS_DATABASE}))
      UNION SELECT setrole FROM pg_db_role_setting WHERE setdatabase = ${THIS_DATABASE} UNION ${OWNS_AS_FIRST_ROLE}),
    members (oid) AS (TABLE named UNION SELECT member FROM pg_auth_members JOIN members ON roleid = members.oid),
    related (oid) AS (TABLE members UNION SELECT roleid FROM pg_auth_members JOIN related ON member = related.oid)
    SELECT rolname AS name,
      concat_ws(' ', CASE WHEN rolcanlogin THEN 'LOGIN' END, CASE WHEN NOT rolinherit THEN 'NOINHERIT' END,
        'CONNECTION LIMIT ' || nullif(rolconnlimit, -1), 'VALID UNTIL ' || quote_literal(rolvaliduntil)) AS options,
      to_json(array_remove(ARRAY[CASE WHEN rolcreatedb THEN 'CREATEDB' END, CASE WHEN rolcreaterole THEN 'CREATEROLE' END,
        CASE WHEN rolreplication THEN 'REPLICATION' END, CASE WHEN rolbypassrls THEN 'BYPASSRLS' END,
        CASE WHEN rolsuper THEN 'SUPERUSER' END], NULL)) AS privileges,
      ${rowsAsJson(SETTINGS)} AS settings, ${rowsAsJson(MEMBERSHIPS)} AS "memberOf", shobj_description(r.oid, 'pg_authid') AS comment
    FROM pg_roles r WHERE r.oid IN (TABLE related) AND rolname !~ '^(pg|_f2)_' ORDER BY rolname`);
  return rows.map((row) => ({ ...row, settings: row.settings.map(({ name, value }) => assignment(name, value)) }));
}
