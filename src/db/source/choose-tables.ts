import { isDeepStrictEqual } from 'node:util';
import { F2Error, invalidOption, printable, refused } from '../../core/errors.js';
import { listSome } from '../../core/limits.js';
import { excludedParts, type Exclusions, type StoredSettings } from '../../core/format/manifest/settings-schema.js';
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
import { flagsToAdd, identifyCatalog, isSameRule, type Patterns, rulesIn, rulesOf } from './exclusions.js';
import { type ChosenTable, type Contents, listScope, patternsOf } from './list-scope.js';
import { beginReadingAnywhere } from './open-source.js';
import { describeTables, type OpenTable } from './open-table.js';
import { reloadedMeanwhile } from './reloads.js';

const denied = ({ side }: Session, problem: string, remedy: string): F2Error =>
  Object.assign(new F2Error(side, 'SERVER_ERROR', printable(problem), printable(remedy)), { sqlState: '42501' });

/** LOCK TABLE would fail on the first of them, and name no way past it. */
function refuseUnreachable(session: Session, tables: ChosenTable[], patterns: Patterns): void {
  const schemas = [...new Set(tables.flatMap(({ schema, isReachable }) => (isReachable === false ? schema : [])))];
  if (schemas.length === 0) return;
  throw denied(
    session,
    `The role has no permission to use ${describeSchemas(schemas)} of the ${session.side}.`,
    `Grant it USAGE there, or go on without with ${flagsToAdd(patterns, 'schema', ...schemas)}.`,
  );
}

/** The rows of a table with no column are counted with the definitions, which one refusal would cost as a whole. */
function refuseUncountable(session: Session, bare: ChosenTable[], patterns: Patterns): void {
  const tables = bare.filter(({ readable }) => !readable);
  if (tables.length === 0) return;
  throw denied(
    session,
    `The role may not count the rows of ${listSome(tables.map(displayName))}.`,
    `Grant it SELECT, or go on without them with ${flagsToAdd(patterns, 'table-data', ...tables)}.`,
  );
}

/** Adds the flag that passes by a table whose rows the role may not read. */
function withWayPast(error: unknown, table: Described, patterns: Patterns): unknown {
  if (!(error instanceof F2Error) || (error.code !== 'ROW_SECURITY' && error.sqlState !== '42501')) return error;
  // A partitioned table has no rows of its own to exclude.
  const flags = flagsToAdd(patterns, table.kind === 'p' ? 'table' : 'table-data', table);
  const remedy = `${error.remedy} Or go on without its rows with ${printable(flags)}.`;
  return Object.assign(new F2Error(error.kind, error.code, error.problem, remedy), { sqlState: error.sqlState });
}

async function findInScope(session: Session, scope: Scope, excluded?: string[]): Promise<ChosenTable[]> {
  const { tables, wanted } = await listScope(session, scope, excluded);
  refuseUnreachable(session, [...tables, ...wanted.bare], patternsOf(scope, excluded));
  refuseUncountable(session, wanted.bare, patternsOf(scope, excluded));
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
): Promise<Contents | undefined> {
  await beginReadingAnywhere(job, session, tables, snapshot);
  if (!scope) return undefined;
  const listing = await listScope(session, scope, excluded);
  const outline = (listed: ChosenTable[]): unknown =>
    listed.map((table) => [displayName(table), table.exclusions !== undefined]);
  if (!isDeepStrictEqual(outline(listing.tables), outline(tables)))
    throw reloadedMeanwhile(session, `A table of ${describeSchemas(scope.schemas)}`);
  for (const warning of listing.warnings) job.warn(warning);
  return listing.wanted;
}

const UTC = /^(Etc\/)?(UTC|UCT|GMT|Universal|Zulu)$/i;

/**
 * A table keeps its stored rules, and gains those of the choice. Only a run on whole schemas takes back what such a run gave,
 * and only for a flag whose patterns it knows.
 */
function exclusionsOf(
  { scope, excluded }: TableChoice,
  table: ChosenTable,
  stored: Exclusions | undefined,
  catalog: string,
): Exclusions | undefined {
  const patterns = patternsOf(scope, excluded);
  const given = scope
    ? (table.exclusions?.rules ?? []).map((rule) => ({ ...rule, ofSchemas: true }))
    : rulesOf(table.kind === 'p' ? patterns : {});
  const earlier = rulesIn(catalog, stored);
  const kept = earlier.filter(({ flag, ofSchemas }) => !(scope && ofSchemas && patterns[flag]));
  // The table's own matches hold even if the record of its schemas has been lost.
  const added = given
    .filter((rule) => !kept.some((other) => isSameRule(other, rule)))
    .map((rule) => ({
      ...rule,
      matched: [...rule.matched, ...(earlier.find((other) => isSameRule(other, rule))?.matched ?? [])],
    }));
  const rules = [...kept, ...added];
  return rules.length > 0 ? { catalog, rules } : undefined;
}

/** Describes the chosen tables, which the session has locked, each with the settings that fit it. */
export async function describeChosen(
  session: Session,
  choice: TableChoice,
  tables: ChosenTable[],
  givenFor: (index: number) => StoredSettings,
  refusals: Refusals,
): Promise<(OpenTable | undefined)[]> {
  const { scope, excluded } = choice;
  const { timeZone } = await serverFacts(session);
  const patterns = patternsOf(scope, excluded);
  const given = tables.map((_, index) => givenFor(index));
  const hasRules = rulesOf(patterns).length > 0 || given.some(({ exclusions }) => exclusions);
  const catalog = hasRules ? await identifyCatalog(session) : '';
  const settingsOf = (table: Described, index: number): StoredSettings => {
    const settings = { ...given[index]! };
    settings.exclusions = exclusionsOf(choice, tables[index]!, settings.exclusions, catalog);
    const condition = tables[index]!.ofExtension?.trim();
    // In a scope, a table that inherits is stored by itself, so its parent must not hold its rows again.
    if (scope && table.hasHeirs) settings.only = true;
    if (condition) settings.where = condition;
    if (isLargeObjects(table)) settings.fdColumns = ['object'];
    if ((table.kind === 'v' || settings.where !== undefined) && !UTC.test(timeZone)) settings.timeZone = timeZone;
    return settings;
  };
  const opened = await describeTables(session, tables, settingsOf, refusals, (error, table) =>
    scope ? withWayPast(error, table, patterns) : error,
  );
  for (const [index, table] of opened.entries()) {
    const parts = table && !scope && !excluded ? excludedParts(table.settings) : [];
    if (parts.length > 0)
      table!.warnings.push(
        `${displayName(tables[index]!)} is kept without the excluded rows of ${listSome(parts)}. To store them, run encrypt.`,
      );
  }
  return opened;
}

/** Finds, locks and describes the tables for a job that only reads them. */
export async function openChosen(job: Job, choice: TableChoice, given: StoredSettings): Promise<OpenTable[]> {
  const session = await job.connect('source');
  const refusals = new Refusals();
  const relations = await findTables(session, choice, refusals);
  await beginReadingChosen(job, session, choice, relations);
  const tables = await describeChosen(session, choice, relations, () => given, refusals);
  refusals.throwIfAny();
  for (const warning of tables.flatMap((table) => table!.warnings)) job.warn(warning);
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
