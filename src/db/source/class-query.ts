import { sql } from 'kysely';
import type { Column } from '../postgres/catalog.js';
import { appendCell } from '../../core/rows/copy-text.js';
import { ByteList, hashBytes, mixHash } from '../../core/rows/bytes.js';
import { IntList } from '../../core/rows/int-list.js';
import { canonicalBytes, canonicalText, hashIsAmong, MOST_HASHES, rowHash } from './expressions.js';
import { rowsOf, type Source } from './source.js';
import { groupBy } from './sql-evidence.js';

const FETCH_BYTES = 4 * 2 ** 20;

/** A class's values come as one string of bytes: each is 1 and its text, or nothing for NULL, and then a 0. */
function hashOfClass(values: Buffer, cell: ByteList): number {
  let hash = 0;
  for (let at = 0, end; (end = values.indexOf(0, at)) >= 0; at = end + 1) {
    cell.length = 0;
    appendCell(cell, end === at ? null : values.subarray(at + 1, end));
    hash = mixHash(hash, hashBytes(cell.view, 0, cell.length));
  }
  return hash;
}

/** The `classHash` of up to `limit` classes of two or more rows, read through a cursor. */
export async function queryClasses(
  source: Source,
  columns: Column[],
  limit: number,
  longestRow: number,
): Promise<Int32Array> {
  const values = columns.map((column) => {
    const bytes = canonicalBytes(canonicalText(column), source.encoding);
    return sql`(coalesce('\\x01'::pg_catalog.bytea || ${bytes}, '') || '\\x00'::pg_catalog.bytea)`;
  });
  const repeated = sql`HAVING pg_catalog.count(*) > 1 LIMIT ${Number.isFinite(limit) ? limit : null}`;
  // Sorting by one number first leaves few rows to be sorted by their values.
  const hash = rowHash(columns);
  const likely =
    source.isLocal && limit <= MOST_HASHES
      ? sql`WHERE ${hashIsAmong(hash, sql`SELECT ${hash} FROM ${rowsOf(source)} GROUP BY 1 ${repeated}`)}`
      : sql``;
  const query = sql<{ packed: Buffer }>`
    SELECT ${sql.join(values, sql` || `)} AS packed FROM ${rowsOf(source)} ${likely} ${groupBy(columns)} ${repeated}`;
  const hashes = new IntList();
  const cell = new ByteList();
  for await (const rows of source.session.cursor(query, Math.min(10_000, Math.ceil(FETCH_BYTES / (longestRow + 1))))) {
    for (const row of rows) hashes.push(hashOfClass(row.packed, cell));
  }
  return hashes.toArray();
}
