// How SQL is made to compare cells as the agent does: by the bytes of their canonical text.
import { sql } from 'kysely';
import type { Column } from '../postgres/catalog.js';
import { literal, type Sql } from '../postgres/sql.js';

const INTEGERS = ['int2', 'int4', 'int8'];
const TIMES = ['date', 'time', 'timestamp', 'timestamptz'];
const STRINGS = ['text', 'varchar'];

function isOneOf({ builtIn }: Column, types: string[]): boolean {
  return builtIn !== null && types.includes(builtIn);
}

/** Whether the type's own equality is equality of text. It is not for 1.0 and 1.00, or for 'a' and 'a '. */
function comparesAsText(column: Column): boolean {
  if (isOneOf(column, ['numeric', 'bpchar'])) return column.hasModifier && column.deterministic;
  return isOneOf(column, [...INTEGERS, ...TIMES, ...STRINGS, 'bool', 'uuid', 'bytea']) && column.deterministic;
}

/** What the type's output function gives, which `::text` does not always do. */
export function canonicalText(column: Column): Sql {
  const id = sql.id(column.name);
  if (isOneOf(column, STRINGS)) return sql`(${id}::pg_catalog.text COLLATE pg_catalog."C")`;
  // IS NULL would also be true of a composite whose fields are all NULL.
  return sql`(CASE WHEN ${id} IS DISTINCT FROM NULL THEN pg_catalog.format('%s', ${id}) END COLLATE pg_catalog."C")`;
}

/** What to group by. A bare column is quicker, and lets the planner push the grouping to a shard. */
export function groupingKey(column: Column): Sql {
  return comparesAsText(column) ? sql.id(column.name) : canonicalText(column);
}

const HASH_FUNCTIONS: Record<string, string | undefined> = {
  int2: 'hashint8extended',
  int4: 'hashint8extended',
  int8: 'hashint8extended',
  text: 'hashtextextended',
  varchar: 'hashtextextended',
  bpchar: 'hashbpcharextended',
  numeric: 'hash_numeric_extended',
  timestamp: 'timestamp_hash_extended',
  uuid: 'uuid_hash_extended',
};

function cellHash(column: Column, seed: number): Sql {
  const [key, salt] = [groupingKey(column), sql.lit(seed)];
  if (column.builtIn === 'date') {
    const days = sql`CASE WHEN pg_catalog.isfinite(${key}) THEN ${key} - '2000-01-01'::pg_catalog.date ELSE 0 END`;
    return sql`pg_catalog.hashint8extended(${days}, ${salt})`;
  }
  const name = HASH_FUNCTIONS[comparesAsText(column) ? column.builtIn! : 'text'];
  // Some types have no hash function that every supported server lets SQL call. An array of them has, at several times the cost.
  if (name === undefined) return sql`pg_catalog.hash_array_extended(ARRAY[${key}], ${salt})`;
  return sql`coalesce(${sql.id('pg_catalog', name)}(${key}, ${salt}), 0)`;
}

/** A 64-bit hash that is equal for rows that agree on these columns, and seldom for others. */
export function rowHash(columns: Column[]): Sql {
  return sql`(${sql.join([sql`0::pg_catalog.int8`, ...columns.map((column, index) => cellHash(column, index + 1))], sql` # `)})`;
}

/**
 * True of a row whose `hash` is among those that the query `hashes` gives, and seldom of another.
 *
 * `IN` would be a join, and with wild estimates the planner picks a nested loop whatever it is told. This leaves it no
 * choice: each hash opens a range of one in a sorted array, which is built once and which `width_bucket` bisects.
 */
export function hashIsAmong(hash: Sql, hashes: Sql): Sql {
  const bounds = sql`
    SELECT pg_catalog.unnest(ARRAY[even, even + 1])
    FROM (SELECT DISTINCT hash & -2 AS even FROM (${hashes}) AS given (hash)) AS evened ORDER BY 1`;
  return sql`pg_catalog.width_bucket(${hash} & -2, ARRAY(${bounds})) % 2 = 1`;
}

/** The most hashes that `hashIsAmong` is given, since the server holds them in memory. */
export const MOST_HASHES = 2_000_000;

/** True of a group whose rows do not all agree on the column. */
export function varies(column: Column): Sql {
  const value = isOneOf(column, [...INTEGERS, ...TIMES]) ? sql.id(column.name) : canonicalText(column);
  const someNull = sql`pg_catalog.count(${sql.id(column.name)}) NOT IN (0, pg_catalog.count(*))`;
  return sql`(pg_catalog.min(${value}) <> pg_catalog.max(${value}) OR ${someNull})`;
}

/** The canonical text's bytes in the server's encoding, which need not be valid in ours. */
export function canonicalBytes(text: Sql, encoding: string): Sql {
  return sql`pg_catalog.convert_to(${text}, ${literal(encoding)})`;
}

/** A value whose binary form is equal exactly when the cell's canonical text is. */
export function binaryKey(column: Column, encoding: string): Sql {
  const needsConversion = encoding !== 'UTF8' && isOneOf(column, [...STRINGS, 'bpchar']);
  return comparesAsText(column) && !needsConversion
    ? sql.id(column.name)
    : canonicalBytes(canonicalText(column), encoding);
}
