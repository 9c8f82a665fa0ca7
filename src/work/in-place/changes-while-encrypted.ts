// What people did to the ciphertext and to the stand-ins, which decrypt is about to drop.
import { isDeepStrictEqual } from 'node:util';
import { sql } from 'kysely';
import type { FoundPart } from '../../db/ddl/kinds/kind.js';
import { survey, type Survey } from '../../db/ddl/survey.js';
import { refused } from '../../core/errors.js';
import type { Access, Grant, Part } from '../../core/format/manifest/definition-schema.js';
import { listGrantsOf } from '../../db/postgres/grants.js';
import { newOwnerIn, parseLast, parseStatements, sliceBytes } from '../../db/postgres/parser.js';
import type { Session } from '../../db/postgres/session.js';
import { compile, displayName, oidList, tableId } from '../../db/postgres/sql.js';
import type { Job } from '../../db/job/job.js';
import { Refusals } from '../../db/job/refusals.js';
import { addedColumns } from '../../db/provider/stored-table.js';
import type { OpenStored } from '../read/open-stored.js';
import { holds } from './put-back.js';

/** The stand-ins that are views. */
async function listStandInViews(session: Session, parts: Part[]): Promise<Map<number, Access>> {
  const views = new Map<number, Access>();
  for (const { standIn } of parts) {
    if (!standIn?.access || standIn.drop.length === 0 || !(await holds(session, standIn.probe))) continue;
    const { oid } = await session.one(sql<{ oid: number }>`SELECT ${standIn.access.relation}::regclass::oid AS oid`);
    views.set(oid, standIn.access);
  }
  return views;
}

/** Those to others than the owner, which the relation was not given by us. */
async function listNewGrants(session: Session, expected: Access[]): Promise<string[]> {
  const present = await listGrantsOf(
    session,
    expected.map(({ relation }) => relation),
  );
  return expected.flatMap(({ relation, grants }, index) => {
    const isNew = (grant: Grant): boolean =>
      grant.grantee !== grant.grantor &&
      !grants.some((given) => isDeepStrictEqual({ ...given, grantor: grant.grantor }, grant));
    return present[index]!.filter(isNew).map(
      ({ privilege, column, grantee }) =>
        `the grant of ${privilege}${column === null ? '' : ` (${column})`} on ${relation} to ${grantee ?? 'PUBLIC'}`,
    );
  });
}

async function listNewSettings(session: Session, stored: OpenStored[]): Promise<string[]> {
  const tables = await session.query(sql<{ oid: number; owner: string; secured: boolean; options: string[] }>`
    SELECT oid, pg_get_userbyid(relowner) AS owner, relrowsecurity AS secured,
           to_json(ARRAY(SELECT option FROM unnest(reloptions) AS option WHERE option !~ '^toast_tuple_target=')) AS options
    FROM pg_class WHERE oid = ANY (${oidList(stored.map(({ table }) => table.oid))})`);
  const describe = async ({ table, manifest }: OpenStored): Promise<string[]> => {
    const { owner, secured, options } = tables.find(({ oid }) => oid === table.oid)!;
    const { beforeRows, afterRows } = manifest.definition!;
    const hasSameOwner = (await Promise.all([...beforeRows, ...afterRows].map(parseLast)))
      .map(newOwnerIn)
      .includes(owner);
    const settings = [
      ...(hasSameOwner ? [] : [`the owner ${owner}`]),
      ...(secured ? ['row-level security'] : []),
      ...options,
    ];
    return settings.map((setting) => `${setting} on ${displayName(table)}`);
  };
  return (await Promise.all(stored.map(describe))).flat();
}

/** With the statement that makes it, past any SET that prepares for that. */
async function describePart({ label, statements: [text = ''] }: FoundPart): Promise<string> {
  const main = (await parseStatements(text)).find(({ node }) => !node.VariableSetStmt);
  return `${label} (${sliceBytes(text, main?.start ?? 0)
    .trim()
    .replaceAll(/\s*\n\s*/g, ' ')})`;
}

/**
 * Refuses if dropping them would lose data or other objects, and warns of the rest. `ready` are the parts whose stand-ins
 * go. Call it under the catalog's search path.
 */
export async function checkChangesWhileEncrypted(
  job: Job,
  session: Session,
  stored: OpenStored[],
  ready: Part[],
): Promise<Survey> {
  const refusals = new Refusals();
  for (const { table, manifest } of stored) {
    const added = addedColumns(table, manifest.columns);
    if (added.length === 0) continue;
    const problem = `${displayName(table)} has gained columns since it was encrypted, and would lose them: ${added.join(', ')}.`;
    refusals.add(
      displayName(table),
      refused('HAS_DEPENDENTS', problem, 'Save what they hold, drop them, and decrypt again.'),
    );
  }
  const views = await listStandInViews(session, ready);
  const found = await survey(session, [...stored.map(({ table }) => table.oid), ...views.keys()], true);
  const isInTheWay = ({ isOutside, standIn }: FoundPart): boolean => isOutside || standIn?.access !== undefined;
  const users = [...found.parts.filter(isInTheWay).map(({ label }) => label), ...found.obstacles];
  if (users.length > 0) {
    const problem = `These were made to depend on the ciphertext or on a stand-in: ${users.join('; ')}.`;
    refusals.add(
      'meanwhile',
      refused('HAS_DEPENDENTS', problem, 'Drop or detach them, decrypt, and create them again.'),
    );
  }
  refusals.throwIfAny();

  const { user } = await session.one(sql<{ user: string }>`SELECT current_user AS user`);
  // This run gave that itself, in order to lock the table.
  const grants = [{ column: null, grantor: user, grantee: user, privilege: 'UPDATE', grantable: false }];
  const ciphertexts = stored.map(({ table }) => ({ relation: compile(tableId(table)).sql, grants }));
  const dropped = [
    ...(await Promise.all(found.parts.filter(({ isOurs }) => !isOurs).map(describePart))),
    ...[...found.members.values()].flatMap(({ comments }) => comments),
    ...(await listNewGrants(session, [...ciphertexts, ...views.values()])),
    ...(await listNewSettings(session, stored)),
  ];
  for (const what of dropped)
    job.warn(`Added while the table was encrypted, and not carried over: ${what}. Add it again if you want it.`);
  return found;
}
