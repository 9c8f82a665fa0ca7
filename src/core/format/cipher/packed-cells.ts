// In a table with more columns than a provider's row has room for cells, neighbouring columns share one: a *pack*. Its
// value is their part of the row's line, tabs and all, so the cipher takes it for one column.
import { ByteList } from '../../rows/bytes.js';
import { appendLine, parseLines } from '../../rows/copy-text.js';
import { type RowBatch, rowSpans } from '../../rows/row-batch.js';
import type { Lines } from '../../rows/spill/spool.js';

export interface MayBePacked {
  /** The column has no cell, and goes on in that of the column before it. */
  packed?: boolean;
}

/** The first column of each cell. Its padding is that of the whole cell. */
export function cellsOf<Column extends MayBePacked>(columns: readonly Column[]): Column[] {
  return columns.filter(({ packed }) => !packed);
}

/** By column: the index of its cell. */
export function cellIndexes(columns: readonly MayBePacked[]): number[] {
  let cell = -1;
  return columns.map(({ packed }) => (packed ? cell : ++cell));
}

/** The last column of the cell that begins with `first`. */
export function lastOfCell(columns: readonly MayBePacked[], first: number): number {
  let last = first;
  while (columns[last + 1]?.packed) last++;
  return last;
}

/** Splits whole lines into one span for each cell. */
export function parseCells(lines: Uint8Array, columns: readonly MayBePacked[]): RowBatch {
  const batch = parseLines(lines, columns.length);
  if (!columns.some(({ packed }) => packed)) return batch;
  const columnAt = (span: number): MayBePacked | undefined => columns[span % columns.length];
  return {
    ...batch,
    columnCount: cellsOf(columns).length,
    starts: batch.starts.filter((_, span) => !columnAt(span)!.packed),
    ends: batch.ends.filter((_, span) => !columnAt(span + 1)!.packed),
  };
}

/** How to read some columns: the cells to decrypt, and what cuts their lines down to those columns. */
export function unpacking(
  columns: readonly MayBePacked[],
  wanted: number[],
): { cells: number[]; cut: (text: Lines) => Lines } {
  const cellOf = cellIndexes(columns);
  const cells = [...new Set(wanted.map((column) => cellOf[column]!))];
  const opened = [...columns.keys()].filter((column) => cells.includes(cellOf[column]!));
  if (opened.length === wanted.length) return { cells, cut: (text) => text };
  const kept = wanted.map((column) => opened.indexOf(column));
  function cut({ view, starts, ends }: Lines): Lines {
    const [whole, lines] = [new ByteList(view.byteLength), new ByteList()];
    starts.forEach((start, row) => whole.append(view, start, ends[row]! + 1));
    const batch = parseLines(whole.bytes(), opened.length);
    for (let row = 0; row < batch.rowCount; row++) appendLine(lines, batch, row, kept);
    const rows = parseLines(lines.bytes(), kept.length);
    return { view: rows.view, ...rowSpans(rows) };
  }
  return { cells, cut };
}
