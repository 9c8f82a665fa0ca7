// Table patterns as psql's \d and pg_dump's --exclude-table read them.
import { invalidOption } from '../errors.js';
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

export function tablePattern(pattern: string): (table: TableName) => boolean {
  const invalid = invalidOption(
    `--exclude-table cannot be ${JSON.stringify(pattern)}.`,
    `Write a pattern as for pg_dump, such as 'log_*' or 'sales."Old Orders"'.`,
  );
  const [name, schema, ...rest] = (splitPattern(pattern) ?? []).reverse().map((part) => {
    try {
      return new RegExp(`^(?:${part})$`, 'su');
    } catch {
      throw invalid;
    }
  });
  if (!name || rest.length > 0 || pattern === '') throw invalid;
  return (table) => name.test(table.name) && (schema?.test(table.schema) ?? true);
}
