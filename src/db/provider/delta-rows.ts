// What a delta asks of a stored table, without reading it.
import { sql } from 'kysely';
import type { StoredLayout } from '../../core/format/manifest/layout-schema.js';
import type { SealedManifest } from '../../core/format/manifest/sealing.js';
import { binaryRows } from '../postgres/copy/binary.js';
import { COPY_COLUMN, ROW_COLUMN, SEAL_COLUMN } from '../postgres/names.js';
import type { Session } from '../postgres/session.js';
import { columnList, literal, tableId, type TableName } from '../postgres/sql.js';
import type { RowBatch } from '../../core/rows/row-batch.js';
import { encodeCopy } from './manifest-copy.js';
import type { OldTable } from './replace-table.js';
import { binaryLayoutOf } from './stored-rows.js';

const DELETE_BATCH = 500_000;

export interface Census {
  /** Whether the table has as many rows as were sent, and the right copy of its manifest. */
  looksWhole: boolean;
  /** The `ctid` of the row that carries the copy. */
  carrier?: string;
}

/** One pass over the table, which reads no cell. */
export async function takeCensus(
  session: Session,
  table: OldTable,
  rowCount: number,
  sealed: SealedManifest,
): Promise<Census> {
  const carries = table.hasCopyColumn ? sql`${sql.id(COPY_COLUMN)} = ${encodeCopy(sealed)}` : sql`false`;
  const { rows, carrier } = await session.one(sql<{ rows: number; carrier: string | null }>`
    SELECT count(*) AS rows, min(ctid::text) FILTER (WHERE ${carries}) AS carrier FROM ${tableId(table)}`);
  const lacksCopy = table.hasCopyColumn && rows > 0 && carrier === null;
  return { looksWhole: rows === rowCount && !lacksCopy, carrier: carrier ?? undefined };
}

/** Deletes rows by their numbers, and yields them as they were. The session must have the role's search path. */
export async function* takeStoredRows(
  session: Session,
  table: TableName,
  layout: StoredLayout,
  numbers: number[],
): AsyncGenerator<RowBatch> {
  const fields = columnList([...layout.columns.map(({ name }) => name), ROW_COLUMN, SEAL_COLUMN]);
  for (let first = 0; first < numbers.length; first += DELETE_BATCH) {
    const batch = literal(`{${numbers.slice(first, first + DELETE_BATCH).join()}}`);
    const deletion = sql`
      DELETE FROM ${tableId(table)} WHERE ${sql.id(ROW_COLUMN)} IN (SELECT pg_catalog.unnest(${batch}::pg_catalog.int8[]))
      RETURNING ${fields}`;
    yield* binaryRows(
      session.copyOut(sql`COPY (${deletion}) TO STDOUT (FORMAT binary)`),
      binaryLayoutOf(table, layout),
    );
  }
}
