// What may be encrypted in place.
import { sql } from 'kysely';
import { keyOf } from '../definition/graph.js';
import { withDefinitionPath } from '../definition/replay.js';
import { oidList } from '../definition/statements.js';
import { survey, type Survey } from '../definition/survey.js';
import { listTrials, runTrial } from '../definition/trials.js';
import { type F2Error, refused } from '../errors.js';
import { listColumns, type Relation } from '../postgres/catalog.js';
import { RESERVED_PREFIX } from '../postgres/names.js';
import type { Session } from '../postgres/session.js';
import { displayName } from '../postgres/sql.js';
import type { Job } from '../runtime/job.js';
import { Refusals } from '../runtime/refusals.js';
import type { TableChoice } from '../runtime/table-choice.js';
import { findTables } from '../source/choose-tables.js';
import { checkStorable, describeStored } from '../store/stored-table.js';
import type { Pointer } from './pointers.js';
import { labelsOf, schemasOf } from './set-aside.js';

/** What `encrypt --in-place` is about to do. */
export interface InPlacePlan {
  tables: string[];
  /** What depends on them, and would be set aside. */
  dependents: string[];
}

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
  const tables = await findTables(session, choice, refusals);
  if (!choice.several) return tables;
  const [plain, skipped]: [Relation[], string[]] = [[], []];
  for (const table of tables) {
    if (await describeStored(session, table)) skipped.push(displayName(table));
    else plain.push(table);
  }
  if (skipped.length > 0) job.warn(`Encrypted already, and left alone: ${skipped.join(', ')}.`);
  return plain;
}

export async function checkKind(session: Session, table: Relation): Promise<void> {
  if (!'rp'.includes(table.kind))
    throw cannotRestore(`${displayName(table)} is not an ordinary or a partitioned table.`);
  checkStorable(await listColumns(session, table.oid));
}

/** A parent that stayed would answer queries without these rows, and with no error. */
async function refuseWithoutParents(session: Session, tables: Relation[], refusals: Refusals): Promise<void> {
  const oids = oidList(tables.map(({ oid }) => oid));
  const children = await session.query(sql<{ child: string; parent: string; isPartition: boolean }>`
    SELECT inhrelid::regclass::text AS child, coalesce(pg_partition_root(inhrelid), inhparent::regclass)::text AS parent,
           p.relkind = 'p' AS "isPartition"
    FROM pg_inherits JOIN pg_class p ON p.oid = inhparent
    WHERE inhrelid = ANY (${oids}) AND (p.relkind = 'p' OR inhparent <> ALL (${oids}) AND NOT starts_with(p.relname::text, ${RESERVED_PREFIX}))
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
export async function tryRows(session: Session, found: Survey, schemas: string[], refusals: Refusals): Promise<void> {
  const trials = await listTrials(session, found.family);
  const names = new Map(found.family.map(({ oid, id }) => [oid, id]));
  await withDefinitionPath(session, [...schemas, ...schemasOf(found)], async () => {
    for (const trial of trials) {
      const table = names.get(trial.oid)!;
      await refusals.check(session, table, () => runTrial(session, table, trial));
    }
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
  const tables: Relation[] = [];
  for (const table of chosen) {
    const check = (): Promise<Relation> => checkKind(session, table).then(() => table);
    if (await refusals.check(session, displayName(table), check)) tables.push(table);
  }
  const { parts } = await surveyTables(session, tables, cascade, refusals);
  refusals.throwIfAny();
  await job.disconnect(session);
  return { tables: tables.map(displayName), dependents: labelsOf(parts) };
}
