// What may be encrypted in place.
import { sql } from 'kysely';
import { keyOf } from '../../db/ddl/graph.js';
import { asOwnCode } from '../../db/ddl/replay.js';
import { survey, type Survey } from '../../db/ddl/survey.js';
import { listRevalidations, requireValid, type Revalidation } from '../../db/ddl/revalidation.js';
import { type F2Error, refused } from '../../core/errors.js';
import { formatCount, listSome } from '../../core/limits.js';
import type { Relation } from '../../db/postgres/catalog.js';
import { checkLockSlots } from '../../db/postgres/lock-slots.js';
import { isLargeObjects, RESERVED_PREFIX } from '../../db/postgres/names.js';
import type { Session } from '../../db/postgres/session.js';
import { displayName, oidList } from '../../db/postgres/sql.js';
import type { Job } from '../../db/job/job.js';
import { Refusals } from '../../db/job/refusals.js';
import type { TableChoice } from '../../db/job/table-choice.js';
import { findTables } from '../../db/source/choose-tables.js';
import { describeLocked } from '../../db/source/describe-source.js';
import { isOfExtension } from '../../db/source/list-scope.js';
import { checkStorable, findShapes } from '../../db/provider/stored-table.js';
import type { Pointer } from './pointers.js';
import { labelsOf, schemasOf } from './set-aside.js';

/** What `encrypt --in-place` is about to do. */
export interface InPlacePlan {
  tables: string[];
  /** What depends on them, and would be set aside. */
  dependents: string[];
}

const [LOCKS_A_TABLE, LOCKS_A_PART] = [8, 2];

const cannotRestore = (problem: string, remedy = 'Encrypt it without --in-place.'): F2Error =>
  refused('CANNOT_RESTORE', problem, remedy);

const listed = (labels: string[]): string => `${labels.map((label) => `\n  ${label}`).join('')}\n`;

/** Of several tables, those that are encrypted already are left as they are. */
export async function findPlainTables(
  job: Job,
  session: Session,
  choice: TableChoice,
  refusals: Refusals,
): Promise<Relation[]> {
  const chosen = await findTables(session, choice, refusals);
  const staying = choice.scope ? chosen.filter((table) => isLargeObjects(table) || isOfExtension(table)) : [];
  for (const table of staying)
    job.warn(
      isLargeObjects(table)
        ? 'The large objects stay as they are, in plaintext.'
        : `${displayName(table)} is an extension's, and stays as it is, in plaintext.`,
    );
  const tables = chosen.filter((table) => !staying.includes(table));
  const shapes = choice.several ? await findShapes(session, tables) : [];
  const skipped = tables.filter((_, index) => shapes[index]);
  if (skipped.length > 0) job.warn(`Encrypted already, and left alone: ${listSome(skipped.map(displayName))}.`);
  const plain = tables.filter((_, index) => !shapes[index]);
  await checkRoomForLocks(session, plain);
  return plain;
}

/** Both versions of each table are locked at once, with all that is on them. The way back needs no more. */
async function checkRoomForLocks(session: Session, tables: Relation[]): Promise<void> {
  const { members, parts } = await session.one(sql<{ members: number; parts: number }>`
    WITH members AS (
      SELECT DISTINCT coalesce(relid::pg_catalog.oid, root) AS oid FROM pg_catalog.unnest(${oidList(tables.map(({ oid }) => oid))}) AS root
        LEFT JOIN pg_catalog.pg_partition_tree(root) ON true)
    SELECT (SELECT pg_catalog.count(*) FROM members) AS members, pg_catalog.count(DISTINCT (classid, objid)) AS parts
    FROM members JOIN pg_catalog.pg_depend ON (refclassid, refobjid) = ('pg_catalog.pg_class'::pg_catalog.regclass, members.oid)`);
  await checkLockSlots(
    session,
    LOCKS_A_TABLE * members + LOCKS_A_PART * parts,
    `Replacing ${formatCount(tables.length)} tables in place`,
  );
}

/** Returns those that pass. */
export async function checkKinds(session: Session, tables: Relation[], refusals: Refusals): Promise<Relation[]> {
  const described = await describeLocked(session, tables);
  const passed = await refusals.checkEach(session, described, displayName, (table) => {
    if (!'rp'.includes(table.kind) || isLargeObjects(table))
      throw cannotRestore(`${displayName(table)} is not an ordinary or a partitioned table.`);
    checkStorable(table.columns);
    return Promise.resolve(true);
  });
  return tables.filter((_, index) => passed[index]);
}

/** A parent that stayed would answer queries without these rows, and with no error. One with no column cannot be encrypted. */
async function refuseWithoutParents(session: Session, tables: Relation[], refusals: Refusals): Promise<void> {
  const oids = oidList(tables.map(({ oid }) => oid));
  const children = await session.query(sql<{ child: string; parent: string; isPartition: boolean }>`
    SELECT inhrelid::regclass::text AS child, coalesce(pg_partition_root(inhrelid), inhparent::regclass)::text AS parent,
           p.relkind = 'p' AS "isPartition"
    FROM pg_inherits JOIN pg_class p ON p.oid = inhparent
    WHERE inhrelid = ANY (${oids}) AND (p.relkind = 'p' OR inhparent <> ALL (${oids}) AND p.relnatts > 0 AND NOT starts_with(p.relname::text, ${RESERVED_PREFIX}))
    ORDER BY 1, 2`);
  for (const { child, parent, isPartition } of children) {
    const remedy = isPartition ? `Encrypt ${parent} instead, or detach the partition.` : `Encrypt ${parent} with it.`;
    const problem = `The rows of ${child} are also those of its parent table ${parent}.`;
    refusals.add(child, refused('HAS_DEPENDENTS', problem, remedy));
  }
}

/** Refuses what cannot be set aside, and without `cascade` whatever would have to be. */
export function refuseDependents(tables: Relation[], found: Survey, cascade: boolean, refusals: Refusals): void {
  const subject = tables.length === 1 ? displayName(tables[0]!) : 'the tables';
  for (const { id, kind, persistence } of found.family)
    if (kind === 'f' || persistence === 't')
      refusals.add(id, cannotRestore(`${id} is a foreign or a temporary table.`));
  if (found.obstacles.length > 0) {
    const problem = `These stand in the way of replacing ${subject}, because they could not be put back:${listed(found.obstacles)}`;
    refusals.add(subject, refused('HAS_DEPENDENTS', problem, 'Drop or detach them first, or leave out --in-place.'));
  }
  const dependents = labelsOf(found.parts);
  if (dependents.length > 0 && !cascade) {
    const remedy = 'Add --cascade to set them aside until decrypt --in-place.';
    refusals.add(subject, refused('HAS_DEPENDENTS', `These depend on ${subject}:${listed(dependents)}`, remedy));
  }
}

/** All that can be told from the catalog. Call it under the catalog's search path. */
export async function surveyTables(
  session: Session,
  tables: Relation[],
  cascade: boolean,
  refusals: Refusals,
): Promise<Survey> {
  await refuseWithoutParents(session, tables, refusals);
  const found = await survey(
    session,
    tables.map(({ oid }) => oid),
  );
  refuseDependents(tables, found, cascade, refusals);
  return found;
}

/** All that takes reading the rows. `schemas` are the role's search path. */
export async function revalidateRows(
  session: Session,
  found: Survey,
  schemas: string[],
  refusals: Refusals,
): Promise<void> {
  const checks = await listRevalidations(session, found.family);
  const names = new Map(found.family.map(({ oid, id }) => [oid, id]));
  await asOwnCode(session, { schemas: [...schemas, ...schemasOf(found)] }, async () => {
    const tableOf = ({ oid }: Revalidation): string => names.get(oid)!;
    await refusals.checkEach(session, checks, tableOf, (check) => requireValid(session, tableOf(check), check));
  });
}

/** A value is loaded by its name. Of all that is replaced, only a table has its name throughout. */
export function refuseInnerPointers({ family }: Survey, pointers: Pointer[], refusals: Refusals): void {
  const members = new Set(family.map(({ oid }) => oid));
  const roots = new Set(family.map(({ root }) => keyOf('pg_class', root)));
  for (const { relation, table, column, catalog, oid, name } of pointers) {
    if (!members.has(relation) || roots.has(keyOf(catalog, oid))) continue;
    const problem = `${table} could not be put back: its column ${column} points to ${name}, which is created only after the rows.`;
    refusals.add(table, cannotRestore(problem));
  }
}

/** Locks nothing, so that a person can take time over the answer. */
export async function planInPlace(job: Job, choice: TableChoice, cascade: boolean): Promise<InPlacePlan> {
  const session = await job.connect('source');
  const refusals = new Refusals();
  const chosen = await findPlainTables(job, session, choice, refusals);
  await job.begin(session, 'write');
  const tables = await checkKinds(session, chosen, refusals);
  const { parts } = await surveyTables(session, tables, cascade, refusals);
  refusals.throwIfAny();
  await job.disconnect(session);
  return { tables: tables.map(displayName), dependents: labelsOf(parts) };
}
