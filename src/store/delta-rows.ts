// What a delta asks of a stored table, without reading it.
import { sql } from 'kysely';
import type { StoredColumn } from '../manifest/manifest-schema.js';
import type { SealedManifest } from '../manifest/sealing.js';
import { binaryRows } from '../postgres/copy/binary.js';
import { COPY_COLUMN, ROW_COLUMN, SEAL_COLUMN } from '../postgres/names.js';
import type { Session } from '../postgres/session.js';
import { columnList, literal, tableId, type TableName } from '../postgres/sql.js';
import type { RowBatch } from '../rows/row-batch.js';
import { encodeCopy } from './manifest-copy.js';
import type { OldTable } from './replace-table.js';
import { binaryLayoutOf } from './stored-rows.js';

const DELETE_BATCH = 500_000;

/** Whether the table has as many rows as were sent, and the right copy of its manifest. It reads no cell. */
export async function looksWhole(
  session: Session,
  table: OldTable,
  rowCount: number,
  sealed: SealedManifest,
): Promise<boolean> {
  const copy = sql.id(COPY_COLUMN);
  const carriers = table.hasCopyColumn ? sql`count(*) FILTER (WHERE ${copy} = ${encodeCopy(sealed)})` : sql`1`;
  const found = await session.one(sql<{ rows: number; carriers: number }>`
    SELECT count(*) AS rows, ${carriers} AS carriers FROM ${tableId(table)}`);
  return found.rows === rowCount && (rowCount === 0 || found.carriers === 1);
}

/** Deletes rows by their numbers, and yields them as they were. The session must have the role's search path. */
export async function* takeStoredRows(
  session: Session,
  table: TableName,
  columns: StoredColumn[],
  numbers: number[],
): AsyncGenerator<RowBatch> {
  const fields = columnList([...columns.map(({ name }) => name), ROW_COLUMN, SEAL_COLUMN]);
  for (let first = 0; first < numbers.length; first += DELETE_BATCH) {
    const batch = literal(`{${numbers.slice(first, first + DELETE_BATCH).join()}}`);
    const deletion = sql`
      DELETE FROM ${tableId(table)} WHERE ${sql.id(ROW_COLUMN)} IN (SELECT pg_catalog.unnest(${batch}::pg_catalog.int8[]))
      RETURNING ${fields}`;
    yield* binaryRows(
      session.copyOut(sql`COPY (${deletion}) TO STDOUT (FORMAT binary)`),
      binaryLayoutOf(table, columns),
    );
  }
}
