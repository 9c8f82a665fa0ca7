import { mixHash } from '../../rows/bytes.js';
import { IntList } from '../../rows/int-list.js';
import { CellInterner } from '../../rows/cell-interner.js';
import { hashColumns, type RowBatch } from '../../rows/row-batch.js';
import { ANY_MAY_REPEAT, codeLoneCells, type RepeatFilter } from './repeat-filter.js';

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
  private readonly values = new CellInterner();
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
    const at = this.codes.reserve(batch.rowCount);
    const codes = this.codes.items.subarray(at, at + batch.rowCount);
    this.loneCells = codeLoneCells(this.filter, hashes, codes, this.loneCells);
    this.values.numberColumn(batch, this.column, hashes, codes);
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
