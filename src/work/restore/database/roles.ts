import { sql } from 'kysely';
import { refused } from '../../../core/errors.js';
import type { SchemaDefinition, SchemaObject, StoredRole } from '../../../core/format/manifest/schema-definition.js';
import { listSome } from '../../../core/limits.js';
import { objectOf } from '../../../db/ddl/database/table-steps.js';
import { quoted } from '../../../db/ddl/kinds/kind.js';
import { attempt } from '../../../db/ddl/replay.js';
import type { Job } from '../../../db/job/job.js';
import type { Session } from '../../../db/postgres/session.js';
import { quoteName } from '../../../db/postgres/sql.js';
import { serverFacts } from '../../../db/postgres/transaction.js';
import type { Restoration } from '../engine/restoration.js';

// --create-roles. A role that the server has is not changed, except that it joins the new roles that it belonged to.

export interface RolePlan {
  missing: string[];
  objects: SchemaObject[];
}

export async function listMissingRoles(session: Session, { roles = [] }: SchemaDefinition): Promise<StoredRole[]> {
  const present = await session.query(sql<{ name: string }>`SELECT rolname AS name FROM pg_roles`);
  const names = new Set(present.map(({ name }) => name));
  return roles.filter(({ name }) => !names.has(name));
}

export async function planRoles(job: Job, session: Session, definition: SchemaDefinition): Promise<RolePlan> {
  if (!definition.roles)
    throw refused(
      'CANNOT_RESTORE',
      'An earlier release stored these definitions, without roles.',
      'Run sync, or leave out --create-roles.',
    );
  const missing = await listMissingRoles(session, definition);
  const { version } = await serverFacts(session);
  const { user } = await session.one(sql<{ user: string }>`SELECT current_user AS user`);
  const isNew = (role: string): boolean => missing.some(({ name }) => name === role);
  const creations = missing.flatMap(({ name, options, privileges, settings, comment }) => {
    const role = quoteName(name);
    const changes = [...settings, ...privileges].map((change) => `ALTER ROLE ${role} ${change}`);
    const comments = comment === null ? [] : [`COMMENT ON ROLE ${role} IS ${quoted(comment)}`];
    return [
      objectOf('ROLE', name, [`CREATE ROLE ${role} ${options}`]),
      ...[...comments, ...changes].map((statement) => objectOf('SETTING OF ROLE', name, [statement])),
    ];
  });
  const memberships = definition.roles.flatMap(({ name, memberOf }) =>
    memberOf.flatMap(({ role, admin, inherit, set }) => {
      if (!isNew(name) && !isNew(role)) return [];
      // From version 16 on, whoever creates a role administers it, and cannot be granted that again.
      const options = [
        admin && (name !== user || version < 160000) && 'ADMIN OPTION',
        ...(version >= 160000 && inherit !== null ? [`INHERIT ${String(inherit)}`, `SET ${String(set)}`] : []),
      ].filter(Boolean);
      const grant = `GRANT ${quoteName(role)} TO ${quoteName(name)}${options.length > 0 ? ` WITH ${options.join(', ')}` : ''}`;
      return objectOf('MEMBERSHIP', `of ${name} in ${role}`, [grant]);
    }),
  );
  const logins = missing.filter(({ options }) => options.startsWith('LOGIN')).map(({ name }) => name);
  if (logins.length > 0) job.note(`Passwords are never stored, so give these new roles theirs: ${listSome(logins)}.`);
  return { missing: missing.map(({ name }) => name), objects: [...creations, ...memberships] };
}

/** Only a member can give an object to a role, so this one joins the new roles. Returns the statements by which it leaves them. */
export async function createRoles(restoration: Restoration, { missing, objects }: RolePlan): Promise<string[]> {
  const { session } = restoration;
  await restoration.make(objects, true);
  const foreign = await session.query(sql<{ role: string }>`
    SELECT oid::regrole::text AS role FROM pg_roles WHERE rolname = ANY (${missing}) AND NOT pg_has_role(oid, 'USAGE')
      AND NOT EXISTS (SELECT FROM pg_auth_members WHERE roleid = pg_roles.oid AND pg_get_userbyid(member) = current_user
                      AND (grantor = member OR current_setting('server_version_num')::int < 160000))`);
  const revokes: string[] = [];
  for (const { role } of foreign)
    if (!(await attempt(session, `GRANT ${role} TO CURRENT_USER`))) revokes.push(`REVOKE ${role} FROM CURRENT_USER`);
  return revokes;
}
