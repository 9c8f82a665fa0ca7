import { type F2Error, invalidOption } from '../../core/errors.js';
import {
  type SchemaRecord,
  type Schemas,
  schemasOfRecord,
  sourceOf,
} from '../../core/format/manifest/schema-record.js';
import type { Exclusions } from '../../core/format/manifest/settings-schema.js';
import { schemaPattern, tablePattern } from '../postgres/name-pattern.js';
import { isLargeObjects, LARGE_OBJECTS, parseName, parseTableName } from '../postgres/names.js';
import type { TableName } from '../postgres/sql.js';
import type { Job } from './job.js';
import type { OneOrSeveral, SeveralTables } from './options.js';

/** Schemas that are taken as a whole. */
export interface Scope {
  schemas: Schemas;
  /** Patterns. Undefined if none was given. */
  excluded?: string[];
  /** The patterns of tables that are taken without their rows. */
  excludedData?: string[];
  /** What the last run on these schemas excluded, and what it stored. */
  earlier?: { exclusions?: Exclusions; tables: TableName[] };
}

/** Which tables a job is for. */
export interface TableChoice {
  /** As the user spelled them. Empty with a scope. */
  names: string[];
  scope?: Scope;
  /** Patterns. Undefined if none was given. */
  excluded?: string[];
  /** Whether the result is a list, as it is even for a schema of one table. */
  several: boolean;
}

export type ChoiceOptions = SeveralTables & { table?: string; as?: string };

function scopeOf(options: ChoiceOptions): Scope | undefined {
  const { schema, allSchemas, excludeSchema: excluded, excludeTableData: excludedData } = options;
  excluded?.forEach(schemaPattern);
  excludedData?.forEach(checkDataPattern);
  if (allSchemas) return { schemas: 'all', excluded, excludedData };
  if (schema !== undefined)
    return {
      schemas: [...new Set([schema].flat().map((name) => parseName(name, '--schema')))],
      excluded,
      excludedData,
    };
  if (excluded) throw invalidOption('--exclude-schema is for whole schemas.', 'Give --all-schemas, or leave it out.');
  if (excludedData)
    throw invalidOption(
      '--exclude-table-data is for whole schemas.',
      'Give --schema or --all-schemas, or leave it out.',
    );
  return undefined;
}

function checkDataPattern(pattern: string): void {
  try {
    tablePattern(pattern);
  } catch (error) {
    throw invalidOption(`--exclude-table-data cannot be ${JSON.stringify(pattern)}.`, (error as F2Error).remedy);
  }
}

export function tableChoice(options: ChoiceOptions): TableChoice {
  const { table, tables, schema, allSchemas, excludeTable, as } = options;
  const names = table === undefined ? (tables ?? []) : [table];
  const ways = [table, tables, schema, allSchemas || undefined].filter((given) => given !== undefined);
  if (ways.length !== 1 || ways.flat().length === 0)
    throw invalidOption(
      'The tables must be given in exactly one way.',
      'Name one or more, or give --schema NAME or --all-schemas.',
    );
  if (table === undefined && as !== undefined)
    throw invalidOption('--as names one table, so it cannot go with several.', 'Use --target-schema instead.');
  names.forEach(parseTableName);
  excludeTable?.forEach(tablePattern);
  return { names, scope: scopeOf(options), excluded: excludeTable, several: table === undefined };
}

/** The large objects are left out only by a pattern that names their schema. */
export function isExcludedBy(patterns: string[] = []): (table: TableName) => boolean {
  const tests = patterns.map((pattern) => ({
    matches: tablePattern(pattern),
    isOfCatalog: pattern.startsWith('pg_catalog.'),
  }));
  return (table) => tests.some(({ matches, isOfCatalog }) => matches(table) && (isOfCatalog || !isLargeObjects(table)));
}

export function isExcludedSchemaBy(patterns: string[] = []): (schema: string) => boolean {
  const tests = patterns.map(schemaPattern);
  return (schema) => schema !== LARGE_OBJECTS.schema && tests.some((matches) => matches(schema));
}

export function isInScope({ schemas, excluded }: Scope): (schema: string) => boolean {
  const isExcluded = isExcludedSchemaBy(excluded);
  return (schema) => (schemas === 'all' || schemas.includes(schema)) && !isExcluded(schema);
}

/** Whether a table is in the choice's scope, if it has one, and is not excluded. */
export function isTakenBy({ scope, excluded }: Pick<TableChoice, 'scope' | 'excluded'>): (table: TableName) => boolean {
  const [takesSchema, isExcluded] = [isInScope(scope ?? { schemas: 'all' }), isExcludedBy(excluded)];
  return (table) => takesSchema(table.schema) && !isExcluded(table);
}

/** What a record was stored for. */
export function choiceOfRecord(record: SchemaRecord & { exclusions?: Exclusions }): TableChoice & { scope: Scope } {
  const { exclusions } = record;
  const scope = {
    schemas: schemasOfRecord(record),
    excluded: record.excludedSchemas,
    excludedData: exclusions?.rules.flatMap(({ flag, pattern }) => (flag === 'table-data' ? pattern : [])) ?? [],
    earlier: { exclusions, tables: record.tables.map((table) => sourceOf(record, table)) },
  };
  return { names: [], scope, excluded: record.excluded, several: true };
}

/** `sync` keeps the stored patterns of each flag that is not given, so that nothing excluded is sent by oversight. */
export function keepExclusions(choice: TableChoice, record: SchemaRecord | undefined): TableChoice {
  const { scope } = choice;
  if (!scope || !record) return choice;
  const stored = choiceOfRecord(record);
  return {
    ...choice,
    excluded: choice.excluded ?? stored.excluded,
    scope: {
      schemas: scope.schemas,
      excluded: scope.excluded ?? stored.scope.excluded,
      excludedData: scope.excludedData ?? stored.scope.excludedData,
      earlier: stored.scope.earlier,
    },
  };
}

/** What a job returns: one table's result as it is, or the list. */
export function resultsOf<Result>(job: Job, { several }: TableChoice, tables: Result[]): OneOrSeveral<Result> {
  return several ? { tables, ...job.report } : tables[0]!;
}
