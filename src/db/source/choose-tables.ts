import { isDeepStrictEqual } from 'node:util';
import type { Wanted } from '../ddl/database/describe-nodes.js';
import { invalidOption, refused } from '../../core/errors.js';
import type { StoredSettings } from '../../core/format/manifest/settings-schema.js';
import { describeSchemas } from '../../core/format/manifest/schema-record.js';
import { type Relation, requireTable } from '../postgres/catalog.js';
import { isLargeObjects, parseTableName } from '../postgres/names.js';
import type { Session } from '../postgres/session.js';
import { displayName } from '../postgres/sql.js';
import { serverFacts } from '../postgres/transaction.js';
import type { Job } from '../job/job.js';
import type { SelectionOptions } from '../job/options.js';
import { Refusals } from '../job/refusals.js';
import { isExcludedBy, isInScope, type Scope, type TableChoice } from '../job/table-choice.js';
import type { Described } from './describe-source.js';
import { type ChosenTable, listScope } from './list-scope.js';
import { beginReadingAnywhere } from './open-source.js';
import { describeTables, type OpenTable } from './open-table.js';
import { reloadedMeanwhile } from './reloads.js';

async function findInScope(session: Session, scope: Scope, excluded?: string[]): Promise<ChosenTable[]> {
  const { tables, wanted } = await listScope(session, scope, excluded);
  const absent =
    scope.schemas === 'all'
      ? []
      : scope.schemas.filter((name) => isInScope(scope)(name) && !wanted.schemas.includes(name));
  if (tables.length > 0 && absent.length === 0) return tables;
  const problem = `There is no table in ${describeSchemas(absent.length > 0 ? absent : scope.schemas)} of ${session.address}.`;
  throw refused('TABLE_NOT_FOUND', problem, 'Check the database, the schema and --exclude-table.');
}

/** The chosen tables, each once. Call it outside a transaction, where the role's search path is in force. */
export async function findTables(
  session: Session,
  { names, scope, excluded }: TableChoice,
  refusals: Refusals,
): Promise<ChosenTable[]> {
  if (scope) return findInScope(session, scope, excluded);
  const isExcluded = isExcludedBy(excluded);
  const found = await refusals.checkEach(session, names, String, (name) => requireTable(session, parseTableName(name)));
  const tables = new Map(found.flatMap((table) => (table && !isExcluded(table) ? [[table.oid, table] as const] : [])));
  if (tables.size > 0) return [...tables.values()];
  refusals.throwIfAny();
  throw refused('TABLE_NOT_FOUND', 'There is no table left.', 'Check the database, the schema and --exclude-table.');
}

/** Locks the tables and takes their one snapshot, in which a scope must still have just those tables. Returns what it holds. */
export async function beginReadingChosen(
  job: Job,
  session: Session,
  { scope, excluded }: TableChoice,
  tables: Relation[],
  snapshot?: string,
): Promise<Wanted | undefined> {
  await beginReadingAnywhere(job, session, tables, snapshot);
  if (!scope) return undefined;
  const listing = await listScope(session, scope, excluded);
  if (!isDeepStrictEqual(listing.tables.map(displayName), tables.map(displayName)))
    throw reloadedMeanwhile(session, `A table of ${describeSchemas(scope.schemas)}`);
  return listing.wanted;
}

const UTC = /^(Etc\/)?(UTC|UCT|GMT|Universal|Zulu)$/i;

/** Describes the chosen tables, which the session has locked, each with the settings that fit it. */
export async function describeChosen(
  session: Session,
  { scope }: TableChoice,
  tables: ChosenTable[],
  givenFor: (index: number) => StoredSettings,
  refusals: Refusals,
): Promise<(OpenTable | undefined)[]> {
  const { timeZone } = await serverFacts(session);
  const settingsOf = (table: Described, index: number): StoredSettings => {
    const settings = { ...givenFor(index) };
    const condition = tables[index]!.ofExtension?.trim();
    // In a scope, a table that inherits is stored by itself, so its parent must not hold its rows again.
    if (scope && table.hasHeirs) settings.only = true;
    if (condition) settings.where = condition;
    if (isLargeObjects(table)) settings.fdColumns = ['object'];
    if ((table.kind === 'v' || settings.where !== undefined) && !UTC.test(timeZone)) settings.timeZone = timeZone;
    return settings;
  };
  return describeTables(session, tables, settingsOf, refusals);
}

/** Finds, locks and describes the tables for a job that only reads them. */
export async function openChosen(job: Job, choice: TableChoice, given: StoredSettings): Promise<OpenTable[]> {
  const session = await job.connect('source');
  const refusals = new Refusals();
  const relations = await findTables(session, choice, refusals);
  await beginReadingChosen(job, session, choice, relations);
  const tables = await describeChosen(session, choice, relations, () => given, refusals);
  refusals.throwIfAny();
  return tables as OpenTable[];
}

/** Options that pick from one table would leave a schema that cannot be restored. */
export function checkWholeTables(
  { scope }: TableChoice,
  { columns, exclude, where, fdColumns }: SelectionOptions,
): void {
  if (!scope || (columns ?? exclude ?? where ?? fdColumns) === undefined) return;
  const flag = scope.schemas === 'all' ? '--all-schemas' : '--schema';
  throw invalidOption(
    `${flag} takes whole tables, so it cannot go with --columns, --exclude, --where or --fd-columns.`,
    `Encrypt that table by itself with them; sync ${flag} then keeps its settings. To leave a table out, use --exclude-table.`,
  );
}
