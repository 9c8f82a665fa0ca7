import { hashBytes, viewOf } from './bytes.js';
import { inWorkspace, isLongBatch } from './workspace.js';

/**
 * Rows as spans of one buffer. Cell `row * columnCount + column` runs from its start up to its end, and two cells
 * are equal when their bytes are.
 */
export interface RowBatch {
  rowCount: number;
  columnCount: number;
  view: DataView;
  starts: Int32Array;
  ends: Int32Array;
}

export function cellAt({ view, starts, ends, columnCount }: RowBatch, row: number, column: number): Buffer {
  const cell = row * columnCount + column;
  return Buffer.from(view.buffer, view.byteOffset + starts[cell]!, ends[cell]! - starts[cell]!);
}

export function sliceRows(batch: RowBatch, first: number, end: number): RowBatch {
  const cells = (spans: Int32Array): Int32Array => spans.subarray(first * batch.columnCount, end * batch.columnCount);
  return { ...batch, rowCount: end - first, starts: cells(batch.starts), ends: cells(batch.ends) };
}

/** The rows at some places of a batch. They share its bytes. */
export function pickRows(batch: RowBatch, rows: Int32Array): RowBatch {
  const { columnCount } = batch;
  const [starts, ends] = [new Int32Array(rows.length * columnCount), new Int32Array(rows.length * columnCount)];
  for (let at = 0, to = 0; at < rows.length; at++) {
    for (let from = rows[at]! * columnCount, column = 0; column < columnCount; column++, from++, to++) {
      starts[to] = batch.starts[from]!;
      ends[to] = batch.ends[from]!;
    }
  }
  return { ...batch, rowCount: rows.length, starts, ends };
}

/** Where each row's first cell starts and its last one ends. */
export function rowSpans({ rowCount, columnCount, starts, ends }: RowBatch): { starts: Int32Array; ends: Int32Array } {
  const spans = { starts: new Int32Array(rowCount), ends: new Int32Array(rowCount) };
  for (let row = 0; row < rowCount; row++) {
    spans.starts[row] = starts[row * columnCount]!;
    spans.ends[row] = ends[(row + 1) * columnCount - 1]!;
  }
  return spans;
}

/** Runs a kernel of kernels/columns.ts on some columns. It gives `size` integers for each. */
function overColumns(
  batch: RowBatch,
  columns: readonly number[],
  kernel: 'hashColumn' | 'measureColumn',
  size: number,
): Int32Array[] {
  const results = inWorkspace((space) => {
    const cells = [
      space.put(batch.view),
      space.put(batch.starts),
      space.put(batch.ends),
      batch.rowCount,
      batch.columnCount,
    ];
    const to = space.reserve(4 * size * columns.length);
    columns.forEach((column, at) => space.kernels[kernel](...cells, column, to + 4 * size * at));
    return space.takeInts(to, size * columns.length);
  });
  return columns.map((_, at) => results.subarray(size * at, size * (at + 1)));
}

function cellsOfColumn(batch: RowBatch, column: number): Buffer[] {
  return Array.from({ length: batch.rowCount }, (_, row) => cellAt(batch, row, column));
}

/** For each of some columns, `hashBytes` of its cell in each row. */
export function hashColumns(batch: RowBatch, columns: readonly number[]): Int32Array[] {
  if (!isLongBatch(batch.view.byteLength)) return overColumns(batch, columns, 'hashColumn', batch.rowCount);
  return columns.map((column) =>
    Int32Array.from(cellsOfColumn(batch, column), (cell) => hashBytes(viewOf(cell), 0, cell.length)),
  );
}

export interface ColumnMeasures {
  longest: number;
  totalBytes: number;
  hasNull: boolean;
}

const NULL_TEXT = Buffer.from('\\N');

function measureCells(cells: Buffer[]): ColumnMeasures {
  return {
    longest: cells.reduce((most, { length }) => Math.max(most, length), 0),
    totalBytes: cells.reduce((sum, { length }) => sum + length, 0),
    hasNull: cells.some((cell) => cell.equals(NULL_TEXT)),
  };
}

/** By column, for rows in canonical text. */
export function measureColumns(batch: RowBatch): ColumnMeasures[] {
  const columns = Array.from({ length: batch.columnCount }, (_, column) => column);
  if (isLongBatch(batch.view.byteLength)) return columns.map((column) => measureCells(cellsOfColumn(batch, column)));
  return overColumns(batch, columns, 'measureColumn', 3).map((found) => ({
    longest: found[0]!,
    totalBytes: found[1]!,
    hasNull: found[2] === 1,
  }));
}
