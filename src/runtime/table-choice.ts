import { invalidOption } from '../errors.js';
import { tablePattern } from '../postgres/name-pattern.js';
import { parseName, parseTableName } from '../postgres/names.js';
import type { TableName } from '../postgres/sql.js';
import type { Job } from './job.js';
import type { OneOrSeveral, SeveralTables } from './options.js';

/** Which tables a job is for. */
export interface TableChoice {
  /** As the user spelled them. Empty with a schema. */
  names: string[];
  schema?: string;
  /** Undefined if none was given. */
  excluded?: string[];
  /** Whether the result is a list, as it is even for a schema of one table. */
  several: boolean;
}

export type ChoiceOptions = SeveralTables & { table?: string; as?: string };

export function tableChoice({ table, tables, schema, excludeTable, as }: ChoiceOptions): TableChoice {
  const names = table === undefined ? (tables ?? []) : [table];
  if ([table, tables, schema].filter((given) => given !== undefined).length !== 1 || tables?.length === 0)
    throw invalidOption('The tables must be given in exactly one way.', 'Name one or more, or give --schema NAME.');
  if (table === undefined && as !== undefined)
    throw invalidOption('--as names one table, so it cannot go with several.', 'Use --target-schema instead.');
  names.forEach(parseTableName);
  excludeTable?.forEach(tablePattern);
  return {
    names,
    schema: schema === undefined ? undefined : parseName(schema, '--schema'),
    excluded: excludeTable,
    several: table === undefined,
  };
}

export function isExcludedBy(patterns: string[] = []): (table: TableName) => boolean {
  const tests = patterns.map(tablePattern);
  return (table) => tests.some((matches) => matches(table));
}

/** What a job returns: one table's result as it is, or the list. */
export function resultsOf<Result>(job: Job, { several }: TableChoice, tables: Result[]): OneOrSeveral<Result> {
  return several ? { tables, ...job.report } : tables[0]!;
}
