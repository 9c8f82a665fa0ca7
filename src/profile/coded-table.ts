import { createHash } from 'node:crypto';
import { hashBytes, mixHash, viewOf } from '../rows/bytes.js';
import { IntList } from '../rows/int-list.js';
import { Interner } from '../rows/interner.js';
import { cellAt, type RowBatch } from '../rows/row-batch.js';

export interface CodedColumn {
  /** By row: equal cells have equal codes, from 0. */
  codes: Int32Array;
  /** By code: `hashBytes` of the value. */
  hashes: Int32Array;
}

/** A table reduced to which of its cells are equal. */
export interface CodedTable {
  rowCount: number;
  columns: CodedColumn[];
}

/** A hash of a row's values in some columns. It is the same in every table that holds those values. */
export function classHash({ columns }: CodedTable, row: number, indexes: readonly number[]): number {
  let hash = 0;
  for (const index of indexes) hash = mixHash(hash, columns[index]!.hashes[columns[index]!.codes[row]!]!);
  return hash;
}

/** Longer values are kept as their SHA-256. */
const LONGEST_KEPT = 128;

export class CodedTableBuilder {
  rowCount = 0;
  private readonly columns: { source: number; values: Interner; codes: IntList }[];
  /** One byte longer than any value kept as it is, so that the two kinds cannot meet. */
  private readonly digest = Buffer.alloc(LONGEST_KEPT + 1);

  /** `sources` are the batches' columns to take. */
  constructor(sources: readonly number[]) {
    this.columns = sources.map((source) => ({ source, values: new Interner(), codes: new IntList() }));
  }

  get memoryBytes(): number {
    return this.columns.reduce((sum, { values }) => sum + values.memoryBytes + 4 * this.rowCount, 0);
  }

  add(batch: RowBatch): void {
    const { rowCount, columnCount, view, starts, ends } = batch;
    const hashes = new Int32Array(rowCount);
    for (const { source, values, codes } of this.columns) {
      // Hashing first leaves a loop short enough for the processor to overlap its cache misses.
      for (let row = 0, cell = source; row < rowCount; row++, cell += columnCount) {
        hashes[row] = hashBytes(view, starts[cell]!, ends[cell]!);
      }
      const at = codes.reserve(rowCount);
      for (let row = 0, cell = source; row < rowCount; row++, cell += columnCount) {
        codes.items[at + row] =
          ends[cell]! - starts[cell]! <= LONGEST_KEPT
            ? values.intern(view, starts[cell]!, ends[cell]!, hashes[row])
            : values.intern(this.digestOf(cellAt(batch, row, source)), 0, this.digest.length, hashes[row]);
      }
    }
    this.rowCount += rowCount;
  }

  build(): CodedTable {
    const columns = this.columns.map(({ values, codes }) => ({
      codes: codes.toArray(),
      hashes: values.hashes.toArray(),
    }));
    return { rowCount: this.rowCount, columns };
  }

  private digestOf(value: Buffer): DataView {
    createHash('sha256').update(value).digest().copy(this.digest);
    return viewOf(this.digest);
  }
}
