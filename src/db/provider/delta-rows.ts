// What a delta asks of a stored table, without reading it.
import { createHash } from 'node:crypto';
import { sql } from 'kysely';
import type { Manifest } from '../../core/format/manifest/manifest-schema.js';
import { packSealed, type SealedManifest } from '../../core/format/manifest/sealing.js';
import type { RowBatch } from '../../core/rows/row-batch.js';
import { binaryRows } from '../postgres/copy/binary.js';
import { COPY_COLUMN, ROW_COLUMN, SEAL_COLUMN } from '../postgres/names.js';
import type { Session } from '../postgres/session.js';
import { bytesLiteral, columnList, literal, type Sql, tableId, type TableName } from '../postgres/sql.js';
import { onRolePath } from '../postgres/transaction.js';
import { intoHistory } from './history.js';
import type { OldTable } from './replace-table.js';
import { binaryLayoutOf, cellNames } from './stored-rows.js';

const DELETE_BATCH = 500_000;
const TABLES_A_CENSUS = 500;

export interface Census {
  /** Whether the table has as many rows as were sent, and the right copy of its manifest. */
  looksWhole: boolean;
  /** The `ctid` of the row that carries the copy. */
  carrier?: string;
}

export interface Counted {
  table: OldTable;
  rowCount: number;
  sealed: SealedManifest;
}

function censusOf({ table, sealed }: Counted, place: number): Sql {
  const hash = createHash('sha256').update(packSealed(sealed)).digest();
  const carries = table.hasCopyColumn ? sql`sha256(${sql.id(COPY_COLUMN)}) = ${bytesLiteral(hash)}` : sql`false`;
  return sql`
    SELECT ${sql.lit(place)} AS place, count(*) AS rows, min(ctid::text) FILTER (WHERE ${carries}) AS carrier FROM ${tableId(table)}`;
}

/** One pass over each table, which reads no cell. */
export async function takeCensuses(session: Session, tables: Counted[]): Promise<Census[]> {
  const counts = new Map<number, { rows: number; carrier: string | null }>();
  const queries = tables.map(censusOf);
  while (queries.length > 0) {
    const query = sql<{ place: number; rows: number; carrier: string | null }>`
      ${sql.join(queries.splice(0, TABLES_A_CENSUS), sql` UNION ALL `)}`;
    for (const { place, ...count } of await session.query(query)) counts.set(place, count);
  }
  return tables.map(({ table, rowCount }, place) => {
    const { rows = NaN, carrier = null } = counts.get(place) ?? {};
    const lacksCopy = table.hasCopyColumn && rows > 0 && carrier === null;
    return { looksWhole: rows === rowCount && !lacksCopy, carrier: carrier ?? undefined };
  });
}

/** Deletes rows by their numbers, and yields them as they were. With `keepsHistory` they move there, within the provider. */
export async function* takeStoredRows(
  session: Session,
  table: TableName,
  manifest: Manifest,
  numbers: number[],
  keepsHistory: boolean,
): AsyncGenerator<RowBatch> {
  const fields = columnList([...cellNames(manifest), ROW_COLUMN, SEAL_COLUMN]);
  const keeping = keepsHistory ? sql`, kept AS (${intoHistory(manifest, sql`gone`)})` : sql``;
  for (let first = 0; first < numbers.length; first += DELETE_BATCH) {
    const batch = literal(`{${numbers.slice(first, first + DELETE_BATCH).join()}}`);
    const copy = sql`COPY (
      WITH gone AS (
        DELETE FROM ${tableId(table)} WHERE ${sql.id(ROW_COLUMN)} IN (SELECT pg_catalog.unnest(${batch}::pg_catalog.int8[]))
        RETURNING ${fields}) ${keeping}
      SELECT ${fields} FROM gone) TO STDOUT (FORMAT binary)`;
    yield* binaryRows(session.copyOut(await onRolePath(session, copy)), binaryLayoutOf(table, manifest));
  }
}
