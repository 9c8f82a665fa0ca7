import { invalidOption } from '../../core/errors.js';

export const MAX_NAME_BYTES = 63;

/** Our own columns and tables begin with this. */
export const RESERVED_PREFIX = '_f2_';
export const ROW_COLUMN = '_f2_row';
export const SEAL_COLUMN = '_f2_seal';
export const COPY_COLUMN = '_f2_manifest';
export const MANIFEST_TABLE = '_f2_manifest';

/** A database's large objects are stored as one table, under this name. */
export const LARGE_OBJECTS = { schema: 'pg_catalog', name: 'pg_largeobject' };

export function isLargeObjects({ schema, name }: SpelledName): boolean {
  return schema === LARGE_OBJECTS.schema && name === LARGE_OBJECTS.name;
}

export interface SpelledName {
  schema?: string;
  name: string;
}

export function foldCase(name: string): string {
  return name.replaceAll(/[A-Z]/g, (letter) => letter.toLowerCase());
}

function splitIdentifiers(text: string): string[] | undefined {
  const part = /\s*(?:"((?:[^"\0]|"")+)"|([^\s".\0]+))\s*(?:\.(?!$)|$)/y;
  const parts: string[] = [];
  while (part.lastIndex < text.length) {
    const match = part.exec(text);
    if (!match) return undefined;
    parts.push(match[1]?.replaceAll('""', '"') ?? foldCase(match[2]!));
  }
  return parts;
}

/** PostgreSQL would cut a longer name short, perhaps into another table's. */
function checkLength(name: string): string {
  if (Buffer.byteLength(name) <= MAX_NAME_BYTES) return name;
  throw invalidOption(`The name "${name}" is longer than ${MAX_NAME_BYTES} bytes.`, 'Use a shorter one.');
}

/** Reads `orders` or `sales."Order Lines"` as psql does. */
export function parseTableName(text: string): SpelledName {
  const [first, second, ...rest] = splitIdentifiers(text)?.map(checkLength) ?? [];
  if (first === undefined || rest.length > 0) {
    const remedy = `Write TABLE or SCHEMA.TABLE as in SQL, with double quotes where needed: 'sales."Order Lines"'.`;
    throw invalidOption(`${JSON.stringify(text)} is not a table name.`, remedy);
  }
  return second === undefined ? { name: first } : { schema: first, name: second };
}

export function parseName(text: string, option: string): string {
  const [name, ...rest] = splitIdentifiers(text) ?? [];
  if (name === undefined || rest.length > 0) {
    throw invalidOption(
      `${option} takes one name, not ${JSON.stringify(text)}.`,
      `Write it as in SQL: plain, or '"In Quotes"'.`,
    );
  }
  return checkLength(name);
}
