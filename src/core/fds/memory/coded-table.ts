import { mixHash } from '../../rows/bytes.js';
import { IntList } from '../../rows/int-list.js';
import { Interner } from '../../rows/interner.js';
import { internCell } from '../../rows/long-values.js';
import { hashColumns, type RowBatch } from '../../rows/row-batch.js';
import { ANY_MAY_REPEAT, mayRepeat, type RepeatFilter } from './repeat-filter.js';

export interface CodedColumn {
  /** By row: equal cells have equal codes. A cell that is known to occur once may have a negative one. */
  codes: Int32Array;
  /** By code, from 0: `hashBytes` of the value. */
  hashes: Int32Array;
  /** No fewer than the column's values. */
  codeCount: number;
}

/** A table reduced to which of its cells are equal. */
export interface CodedTable {
  rowCount: number;
  columns: CodedColumn[];
}

/** A hash of a class's values, from one of its rows. It is the same in every table that holds those values. */
export function classHash({ columns }: CodedTable, row: number, indexes: readonly number[]): number {
  let hash = 0;
  for (const index of indexes) hash = mixHash(hash, columns[index]!.hashes[columns[index]!.codes[row]!]!);
  return hash;
}

class ColumnCoder {
  private readonly codes: IntList;
  private readonly values = new Interner();
  private loneCells = 0;

  constructor(
    private readonly column: number,
    rowCount: number,
    private readonly filter: RepeatFilter,
  ) {
    this.codes = new IntList(rowCount);
  }

  get memoryBytes(): number {
    return this.values.memoryBytes + this.filter.byteLength + 4 * this.codes.length;
  }

  add(batch: RowBatch, hashes: Int32Array): void {
    const { rowCount, columnCount } = batch;
    const { column, values, filter } = this;
    const at = this.codes.reserve(rowCount);
    const codes = this.codes.items;

    // A loop this short lets the processor overlap its cache misses.
    for (let row = 0; row < rowCount; row++) codes[at + row] = mayRepeat(filter, hashes[row]!);
    if (this.loneCells < at / 2) values.prefetch(hashes);

    for (let row = 0, cell = column; row < rowCount; row++, cell += columnCount) {
      codes[at + row] = codes[at + row] === 0 ? -++this.loneCells : internCell(values, batch, cell, hashes[row]!);
    }
  }

  build(): CodedColumn {
    const { codes, values, loneCells } = this;
    return { codes: codes.toArray(), hashes: values.hashes.toArray(), codeCount: values.size + loneCells };
  }
}

export class CodedTableBuilder {
  rowCount = 0;
  private readonly coders: ColumnCoder[];

  /** `columns` are the batches' columns to take. `surveyed` is what a first pass over the same rows found. */
  constructor(
    private readonly columns: readonly number[],
    surveyed?: { rowCount: number; filters: RepeatFilter[] },
  ) {
    this.coders = columns.map(
      (column, index) => new ColumnCoder(column, surveyed?.rowCount ?? 16, surveyed?.filters[index] ?? ANY_MAY_REPEAT),
    );
  }

  get memoryBytes(): number {
    return this.coders.reduce((sum, coder) => sum + coder.memoryBytes, 0);
  }

  /** `hashes` are the batch's `hashColumns`, if they are at hand. */
  add(batch: RowBatch, hashes: Int32Array[] = hashColumns(batch, this.columns)): void {
    this.coders.forEach((coder, index) => coder.add(batch, hashes[index]!));
    this.rowCount += batch.rowCount;
  }

  build(): CodedTable {
    return { rowCount: this.rowCount, columns: this.coders.map((coder) => coder.build()) };
  }
}

/** The same table with its rows in another order. */
export function withRowOrder({ rowCount, columns }: CodedTable, order: Int32Array): CodedTable {
  return { rowCount, columns: columns.map((column) => ({ ...column, codes: order.map((row) => column.codes[row]!) })) };
}
