import { sql } from 'kysely';
import { type RecordPart, selectObjects } from '../../../db/ddl/database/select.js';
import { refused } from '../../../core/errors.js';
import { formatCount, listSome } from '../../../core/limits.js';
import { type SchemaRecord, schemasOfRecord, sourceOf } from '../../../core/format/manifest/schema-record.js';
import { describeRelations } from '../../../db/postgres/catalog.js';
import { checkLockSlots } from '../../../db/postgres/lock-slots.js';
import { isLargeObjects } from '../../../db/postgres/names.js';
import type { Session } from '../../../db/postgres/session.js';
import { displayName, isAmong, type TableName } from '../../../db/postgres/sql.js';
import { serverFacts, commitWork } from '../../../db/postgres/transaction.js';
import type { Job } from '../../../db/job/job.js';
import type { JobReport } from '../../../db/job/options.js';
import { isExcludedBy, isExcludedSchemaBy, isInScope, type TableChoice } from '../../../db/job/table-choice.js';
import { decryptResult, type RestoreResult } from '../../read/result.js';
import type { StoredSet } from '../../read/stored-set.js';
import type { Filling } from './fill-table.js';
import { type Plan, Restoration, type Setbacks } from './restoration.js';

// Rebuilding schemas under their own names, in one transaction.

/** A table holds locks on its TOAST table and that one's index too. */
const LOCKS: Record<string, number | undefined> = { TABLE: 4, 'MATERIALIZED VIEW': 4, 'TABLE SETTING': 0, DEFAULT: 0 };

/** The part of a record that a choice of its schemas and tables stands for. */
export function partOfRecord(record: SchemaRecord, choice: TableChoice): RecordPart {
  const scope = choice.scope!;
  const stored = schemasOfRecord(record);
  return {
    isWholeDatabase: scope.schemas === 'all' || (stored !== 'all' && stored.length === scope.schemas.length),
    takesSchema: isInScope(scope),
    isExcludedSchema: isExcludedSchemaBy(scope.excluded),
    isExcludedTable: isExcludedBy(choice.excluded),
  };
}

function planOf(job: Job, set: StoredSet): Pick<Plan, 'definition' | 'fillings'> {
  const { record, choice } = set;
  if (!record?.definition) {
    const problem = "The provider holds these tables, but not their schema's definitions.";
    throw refused(
      'CANNOT_RESTORE',
      problem,
      'Store them with encrypt --schema or --all-schemas, or take the rows out with --into.',
    );
  }
  const part = partOfRecord(record, choice);
  const dropped = record.tables
    .map((table) => sourceOf(record, table))
    .filter((table) => part.takesSchema(table.schema) && part.isExcludedTable(table));
  for (const table of dropped) job.warn(`${displayName(table)} is excluded, and so is all that depends on it.`);
  const byName = new Map(record.tables.map((table) => [table.name, table]));
  const fillings = set.turns().map((turn): Filling => {
    const listed = byName.get(turn.name.name)!;
    return { turn, listed, table: sourceOf(record, listed) };
  });
  return { definition: selectObjects(record.definition, part, dropped), fillings };
}

/** Returns the extensions' tables that are there. */
async function checkNamesFree(session: Session, fillings: Filling[]): Promise<TableName[]> {
  const found = await describeRelations(
    session,
    fillings.map(({ table }) => table),
    sql`NULL`,
  );
  const there = fillings.filter(({ table }, index) => found[index] && !isLargeObjects(table));
  const taken = there.flatMap(({ table, listed }) => (listed.isOfExtension ? [] : displayName(table)));
  if (taken.length === 0) return there.map(({ table }) => table);
  throw refused(
    'ALREADY_EXISTS',
    `${session.address} already has ${listSome(taken)}.`,
    'Give an empty database as --source: decrypt never overwrites.',
  );
}

export async function restoreDatabase(
  job: Job,
  set: StoredSet,
  threads: number,
): Promise<Omit<RestoreResult, keyof JobReport>> {
  const { definition, fillings } = planOf(job, set);
  const objects = [...definition.beforeRows, ...definition.afterRows];
  const session = await job.connect('source');
  await job.begin(session, 'write');
  const plan = { definition, fillings, threads, wasThere: isAmong(await checkNamesFree(session, fillings)) };
  await checkLockSlots(
    session,
    objects.reduce((sum, { kind }) => sum + (LOCKS[kind] ?? 1), 0),
    `Restoring ${formatCount(fillings.length)} tables`,
  );
  if (definition.leftOut.length > 0)
    job.warn(`The definitions were stored without pg_dump, so these are left out: ${listSome(definition.leftOut)}.`);
  const { role } = await session.one(sql<{ role: string }>`SELECT current_setting('role') AS role`);
  const server = { role, version: (await serverFacts(session)).version };
  const setbacks: Setbacks = { bare: new Map(), outlines: new Map() };
  await session.execute('SAVEPOINT f2_restore');
  let restoration: Restoration;
  while (!(await (restoration = new Restoration(job, session, server, plan, setbacks)).run()))
    await session.execute('ROLLBACK TO f2_restore');
  for (const warning of restoration.shortfall.warnings()) job.warn(warning);
  await job.step('commit', undefined, () => commitWork(session));
  await job.disconnect(session);
  return {
    tables: fillings.map(({ turn, manifest, table }) => decryptResult(turn.job, manifest!, displayName(table))),
    leftOut: [...definition.leftOut.map((object) => ({ object })), ...restoration.shortfall.leftOut(objects)],
    searchPath: definition.searchPath,
  };
}
