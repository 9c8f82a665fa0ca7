import { sql } from 'kysely';
import { cellsOf } from '../../core/format/cipher/packed-cells.js';
import { cellNonceBytes, NUMBER_BYTES, sealBytes } from '../../core/format/cipher/stored-row.js';
import { F2Error, tampered } from '../../core/errors.js';
import { LIMITS } from '../../core/limits.js';
import type { StoredLayout } from '../../core/format/manifest/layout-schema.js';
import { BINARY_HEADER, BINARY_TRAILER, type BinaryLayout, binaryRows } from '../postgres/copy/binary.js';
import { ROW_COLUMN, SEAL_COLUMN } from '../postgres/names.js';
import type { Session } from '../postgres/session.js';
import { columnList, displayName, literal, type Sql, tableId, type TableName } from '../postgres/sql.js';
import { useSettings, onRolePath } from '../postgres/transaction.js';
import type { NumberSet } from '../../core/rows/number-set.js';
import type { RowBatch } from '../../core/rows/row-batch.js';
import { namedCells } from './stored-cells.js';

export function rowsRejected(problem: string): F2Error {
  return new F2Error('target', 'ROWS_REJECTED', problem, 'Look for a trigger or a rule on its table.');
}

function allColumns(names: readonly string[], extra: string[] = []): Sql {
  return columnList([...names, ROW_COLUMN, SEAL_COLUMN, ...extra]);
}

/**
 * Loads stored rows, whose layout is that of binary COPY. `fresh` is for a table made in this transaction: its rows
 * are frozen, so that even a reader whose snapshot is older finds them all. `extra` columns follow the seal.
 */
export async function loadStoredRows(
  session: Session,
  table: TableName,
  names: readonly string[],
  rows: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
  fresh: boolean,
  extra: string[] = [],
): Promise<number> {
  async function* framed(): AsyncGenerator<Uint8Array> {
    yield BINARY_HEADER;
    yield* rows;
    yield BINARY_TRAILER;
  }
  const options = fresh ? sql`FORMAT binary, FREEZE` : sql`FORMAT binary`;
  const copy = sql`COPY ${tableId(table)} (${allColumns(names, extra)}) FROM STDIN (${options})`;
  return session.copyIn(await onRolePath(session, copy), framed());
}

/** Where a version's rows are: in its table, or for an earlier version in what `earlier` selects. */
export interface RowPlace extends TableName {
  /** What follows FROM. It has the table's columns. */
  earlier?: Sql;
}

const relationOf = (table: RowPlace): Sql => table.earlier ?? tableId(table);

/** The names of the provider's columns that hold a layout's cells. */
export const cellNames = ({ columns }: StoredLayout): string[] => namedCells(columns).map(({ name }) => name);

function readRows(session: Session, table: RowPlace, layout: StoredLayout, clauses: Sql): AsyncGenerator<RowBatch> {
  const query = sql`SELECT ${allColumns(cellNames(layout))} FROM ${relationOf(table)} ${clauses}`;
  return binaryRows(session.copyOut(sql`COPY (${query}) TO STDOUT (FORMAT binary)`), binaryLayoutOf(table, layout));
}

function longestCells(layout: StoredLayout): number[] {
  return cellsOf(layout.columns).map(({ padding }) => cellNonceBytes(layout) + padding.at(-1)!.width);
}

export function binaryLayoutOf(table: RowPlace, layout: StoredLayout): BinaryLayout {
  return {
    maxFieldBytes: [...longestCells(layout), NUMBER_BYTES, sealBytes(layout)],
    maxRowBytes: LIMITS.storedRowBytes,
    malformed: () => tampered(`${displayName(table)} holds a row that is malformed or too long.`),
  };
}

/** Leaves out the rows that are too malformed to have their seals checked. */
export function readSoundRows(
  session: Session,
  table: RowPlace,
  layout: StoredLayout,
  limit?: number,
): AsyncGenerator<RowBatch> {
  const names = cellNames(layout);
  const conditions = [
    sql`${sql.id(ROW_COLUMN)} IS NOT NULL AND length(${sql.id(SEAL_COLUMN)}) = ${sql.lit(sealBytes(layout))}`,
    ...longestCells(layout).map((most, at) => sql`length(${sql.id(names[at]!)}) <= ${sql.lit(most)}`),
  ];
  return readRows(
    session,
    table,
    layout,
    sql`WHERE ${sql.join(conditions, sql` AND `)} LIMIT ${sql.lit(limit ?? null)}`,
  );
}

export function readStoredRows(
  session: Session,
  table: RowPlace,
  layout: StoredLayout,
  byNumber: boolean,
): AsyncGenerator<RowBatch> {
  return readRows(session, table, layout, byNumber ? sql`ORDER BY ${sql.id(ROW_COLUMN)}` : sql``);
}

/** One scan, with no join for the planner to choose. */
export function readNumberedRows(
  session: Session,
  table: RowPlace,
  layout: StoredLayout,
  { bits }: NumberSet,
): AsyncGenerator<RowBatch> {
  const bitmap = sql`pg_catalog.decode(${literal(bits.toString('base64'))}, 'base64')`;
  return readRows(session, table, layout, sql`WHERE pg_catalog.get_bit(${bitmap}, ${sql.id(ROW_COLUMN)}) = 1`);
}

/** By the provider's index on the numbers, if it has one. */
export async function* fetchRows(
  session: Session,
  table: RowPlace,
  layout: StoredLayout,
  numbers: number[],
): AsyncGenerator<RowBatch> {
  const before = await useSettings(session, { enable_seqscan: 'off' });
  const list = literal(`{${numbers.toSorted((a, b) => a - b).join()}}`);
  yield* readRows(
    session,
    table,
    layout,
    sql`WHERE ${sql.id(ROW_COLUMN)} = ANY (${list}::pg_catalog.int8[]) LIMIT ${sql.lit(numbers.length + 1)}`,
  );
  await useSettings(session, before);
}

export async function countStoredRows(session: Session, table: RowPlace): Promise<number> {
  return (await session.one(sql<{ rows: number }>`SELECT count(*) AS rows FROM ${relationOf(table)}`)).rows;
}
