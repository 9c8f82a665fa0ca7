import { invalidOption, refused } from '../errors.js';
import type { StoredSettings } from '../manifest/manifest-schema.js';
import { hasHeirs, listTables, type Relation, requireTable } from '../postgres/catalog.js';
import { parseTableName } from '../postgres/names.js';
import type { Session } from '../postgres/session.js';
import { displayName } from '../postgres/sql.js';
import type { Job } from '../runtime/job.js';
import type { SelectionOptions } from '../runtime/options.js';
import { Refusals } from '../runtime/refusals.js';
import { isExcludedBy, type TableChoice } from '../runtime/table-choice.js';
import { beginReadingAnywhere } from './open-source.js';
import { describeTable, type FoundTable, type OpenTable } from './open-table.js';
import { reloadedMeanwhile } from './reloads.js';

export async function listChosen(session: Session, schema: string, excluded?: string[]): Promise<Relation[]> {
  const isExcluded = isExcludedBy(excluded);
  return (await listTables(session, schema)).filter((table) => !isExcluded(table));
}

/** The chosen tables, each once. Call it outside a transaction, where the role's search path is in force. */
export async function findTables(session: Session, choice: TableChoice, refusals: Refusals): Promise<Relation[]> {
  const { names, schema, excluded } = choice;
  const isExcluded = isExcludedBy(excluded);
  const tables = schema === undefined ? [] : await listChosen(session, schema, excluded);
  for (const name of names) {
    const table = await refusals.check(session, name, () => requireTable(session, parseTableName(name)));
    if (table && !isExcluded(table) && !tables.some(({ oid }) => oid === table.oid)) tables.push(table);
  }
  if (tables.length > 0) return tables;
  refusals.throwIfAny();
  const problem = `There is no table ${schema === undefined ? 'left' : `in the schema "${schema}" of ${session.address}`}.`;
  throw refused('TABLE_NOT_FOUND', problem, 'Check the database, the schema and --exclude-table.');
}

/** Locks the tables and takes their one snapshot, in which a schema must still have just those tables. */
export async function beginReadingChosen(
  job: Job,
  session: Session,
  { schema, excluded }: TableChoice,
  tables: Relation[],
  snapshot?: string,
): Promise<void> {
  await beginReadingAnywhere(job, session, tables, snapshot);
  if (schema === undefined) return;
  const namesOf = (list: Relation[]): string => JSON.stringify(list.map(({ name }) => name));
  if (namesOf(await listChosen(session, schema, excluded)) !== namesOf(tables))
    throw reloadedMeanwhile(session, `A table of the schema "${schema}"`);
}

/** In a schema, a table that inherits is stored by itself, so its parent must not hold its rows again. */
export async function settingsWithin(
  { schema }: TableChoice,
  { session, table }: FoundTable,
  settings: StoredSettings,
): Promise<StoredSettings> {
  return schema !== undefined && (await hasHeirs(session, table)) ? { ...settings, only: true } : settings;
}

/** Finds, locks and describes the tables for a job that only reads them. */
export async function openChosen(
  job: Job,
  choice: TableChoice,
  given: StoredSettings,
): Promise<{ table: OpenTable; settings: StoredSettings }[]> {
  const session = await job.connect('source');
  const refusals = new Refusals();
  const relations = await findTables(session, choice, refusals);
  await beginReadingChosen(job, session, choice, relations);
  const tables: { table: OpenTable; settings: StoredSettings }[] = [];
  for (const relation of relations) {
    const found = { session, table: relation };
    const settings = await settingsWithin(choice, found, given);
    const table = await refusals.check(session, displayName(relation), () => describeTable(found, settings));
    if (table) tables.push({ table, settings });
  }
  refusals.throwIfAny();
  return tables;
}

/** Options that pick from one table would leave a schema that cannot be restored. */
export function checkWholeTables(
  { schema }: TableChoice,
  { columns, exclude, where, fdColumns }: SelectionOptions,
): void {
  if (schema === undefined || (columns ?? exclude ?? where ?? fdColumns) === undefined) return;
  throw invalidOption(
    '--schema takes whole tables, so it cannot go with --columns, --exclude, --where or --fd-columns.',
    'Encrypt that table by itself with them; sync --schema then keeps its settings. To leave a table out, use --exclude-table.',
  );
}
