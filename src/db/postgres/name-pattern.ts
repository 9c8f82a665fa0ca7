// Table patterns as psql's \d and pg_dump's --exclude-table read them.
import { type F2Error, invalidOption } from '../../core/errors.js';
import { foldCase } from './names.js';
import type { TableName } from './sql.js';

const WILDCARDS: Record<string, string | undefined> = { '*': '.*', '?': '.', $: '\\$' };

/** One regular expression for each part between dots. */
function splitPattern(pattern: string): string[] | undefined {
  const parts = [''];
  for (const [token, quoted] of pattern.matchAll(/"((?:[^"]|"")*)"|./gs)) {
    if (token === '"') return undefined;
    if (token === '.') parts.push('');
    else if (quoted === undefined) parts[parts.length - 1]! += WILDCARDS[token] ?? foldCase(token);
    else parts[parts.length - 1]! += quoted.replaceAll('""', '"').replaceAll(/[\\^$.*+?()[\]{}|]/g, '\\$&');
  }
  return parts;
}

/** The last part first. */
function compilePattern(pattern: string, mostParts: number, invalid: F2Error): [RegExp, ...RegExp[]] {
  const [name, ...rest] = (splitPattern(pattern) ?? []).reverse().map((part) => {
    try {
      return new RegExp(`^(?:${part})$`, 'su');
    } catch {
      throw invalid;
    }
  });
  if (!name || rest.length >= mostParts || pattern === '') throw invalid;
  return [name, ...rest];
}

export function tablePattern(pattern: string): (table: TableName) => boolean {
  const invalid = invalidOption(
    `--exclude-table cannot be ${JSON.stringify(pattern)}.`,
    `Write a pattern as for pg_dump, such as 'log_*' or 'sales."Old Orders"'.`,
  );
  const [name, schema] = compilePattern(pattern, 2, invalid);
  return (table) => name.test(table.name) && (schema?.test(table.schema) ?? true);
}

export function schemaPattern(pattern: string): (schema: string) => boolean {
  const invalid = invalidOption(
    `--exclude-schema cannot be ${JSON.stringify(pattern)}.`,
    `Write a pattern as for pg_dump, such as 'tmp_*' or '"Old Sales"'.`,
  );
  const [name] = compilePattern(pattern, 1, invalid);
  return (schema) => name.test(schema);
}
