import type { CodedColumn } from '../fds/memory/coded-table.js';
import { hashBytes } from '../rows/bytes.js';
import { IntList } from '../rows/int-list.js';
import { Interner } from '../rows/interner.js';
import { internCell } from '../rows/long-values.js';
import type { RowBatch } from '../rows/row-batch.js';

const SLOTS = 2 ** 12;
/** Values are counted exactly in the first pass while they take no more memory than this. */
const FEW_VALUES_BYTES = 2 ** 12;

export function slotOf(hash: number): number {
  return hash & (SLOTS - 1);
}

/** Bounds on how often a column's values occur, from two passes over the rows and without holding the values. */
export class ValueCounts {
  /** By `slotOf` a value's hash: no fewer than the rows that hold the value. */
  readonly atMost = new Int32Array(SLOTS);
  /** No more than the rows that hold the commonest value. */
  topAtLeast = 0;
  private few?: { values: Interner; counts: IntList } = { values: new Interner(), counts: new IntList() };
  private heaviest?: { slot: number; values: Interner; counts: number[] };

  constructor(private readonly column: number) {}

  /** Takes the hashes of the column's cells. */
  firstPass(hashes: Int32Array): void {
    const { atMost } = this;
    for (let row = 0; row < hashes.length; row++) atMost[slotOf(hashes[row]!)]!++;
  }

  /** Part of the first pass, if it is given every batch. It spares the second for a column with few values. */
  countIfFew({ rowCount, columnCount, view, starts, ends }: RowBatch, hashes: Int32Array): void {
    if (!this.few) return;
    const { values, counts } = this.few;
    for (let row = 0, cell = this.column; row < rowCount; row++, cell += columnCount) {
      const isShort = ends[cell]! - starts[cell]! <= FEW_VALUES_BYTES;
      const value = isShort ? values.intern(view, starts[cell]!, ends[cell]!, hashes[row]) : Infinity;
      if (value < counts.length) counts.items[value]!++;
      else if (isShort && values.memoryBytes <= FEW_VALUES_BYTES) counts.push(1);
      else {
        this.few = undefined;
        return;
      }
    }
    this.topAtLeast = Math.max(...counts.toArray());
  }

  /** Whether `topAtLeast` may fall short of a value that has more than `floor` rows. */
  needsSecondPass(floor: number): boolean {
    return !this.few && this.atMost.some((rows) => rows > floor);
  }

  /** In place of the second pass, for a column that is held as codes. */
  takeCodes({ codes, hashes }: CodedColumn): void {
    const counts = new Int32Array(hashes.length);
    for (let row = 0; row < codes.length; row++) if (codes[row]! >= 0) counts[codes[row]!]!++;
    this.topAtLeast = counts.reduce((most, count) => Math.max(most, count), 0);
  }

  /** Counts exactly the few values of the fullest slot, unless none of them can have more than `floor` rows. */
  secondPass(batch: RowBatch, floor: number): void {
    const { rowCount, columnCount, view, starts, ends } = batch;
    this.heaviest ??= { slot: this.atMost.indexOf(Math.max(...this.atMost)), values: new Interner(), counts: [] };
    const { slot, values, counts } = this.heaviest;
    if (this.atMost[slot]! <= floor) return;
    for (let row = 0, cell = this.column; row < rowCount; row++, cell += columnCount) {
      const hash = hashBytes(view, starts[cell]!, ends[cell]!);
      if (slotOf(hash) !== slot) continue;
      const value = internCell(values, batch, cell, hash);
      counts[value] = (counts[value] ?? 0) + 1;
      this.topAtLeast = Math.max(this.topAtLeast, counts[value]);
    }
  }
}
