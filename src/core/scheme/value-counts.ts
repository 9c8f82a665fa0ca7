import type { CodedColumn } from '../fds/memory/coded-table.js';
import { CellInterner } from '../rows/cell-interner.js';
import { IntList } from '../rows/int-list.js';
import { hashColumns, type RowBatch } from '../rows/row-batch.js';

const SLOTS = 2 ** 12;
/** Values are counted exactly in the first pass while they are no more than this. */
const FEW_VALUES = 128;

export function slotOf(hash: number): number {
  return hash & (SLOTS - 1);
}

/** Exact counts of some of a column's cells. */
class Tally {
  readonly counts = new IntList();
  top = 0;
  private readonly values = new CellInterner();

  /** Leaves out the rows whose `numbers` are negative. */
  add(batch: RowBatch, column: number, hashes: Int32Array, numbers: Int32Array): void {
    this.values.numberColumn(batch, column, hashes, numbers);
    this.counts.reserve(this.values.size - this.counts.length);
    const counts = this.counts.items;
    let { top } = this;
    for (let row = 0; row < numbers.length; row++)
      if (numbers[row]! >= 0) top = Math.max(top, ++counts[numbers[row]!]!);
    this.top = top;
  }
}

/** Bounds on how often a column's values occur, from two passes over the rows and without holding the values. */
export class ValueCounts {
  /** By `slotOf` a value's hash: no fewer than the rows that hold the value. */
  readonly atMost = new Int32Array(SLOTS);
  /** No more than the rows that hold the commonest value. */
  topAtLeast = 0;
  private few?: Tally = new Tally();
  private heaviest?: { slot: number; tally: Tally };

  constructor(private readonly column: number) {}

  /** Takes the hashes of the column's cells. */
  firstPass(hashes: Int32Array): void {
    const { atMost } = this;
    for (let row = 0; row < hashes.length; row++) atMost[slotOf(hashes[row]!)]!++;
  }

  /** Part of the first pass, if it is given every batch. It spares the second for a column with few values. */
  countIfFew(batch: RowBatch, hashes: Int32Array): void {
    if (!this.few) return;
    this.few.add(batch, this.column, hashes, new Int32Array(batch.rowCount));
    this.topAtLeast = this.few.top;
    if (this.few.counts.length > FEW_VALUES) this.few = undefined;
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
    this.heaviest ??= { slot: this.atMost.indexOf(Math.max(...this.atMost)), tally: new Tally() };
    const { slot, tally } = this.heaviest;
    if (this.atMost[slot]! <= floor) return;
    const hashes = hashColumns(batch, [this.column])[0]!;
    const numbers = new Int32Array(hashes.length);
    for (let row = 0; row < hashes.length; row++) if (slotOf(hashes[row]!) !== slot) numbers[row] = -1;
    tally.add(batch, this.column, hashes, numbers);
    this.topAtLeast = Math.max(this.topAtLeast, tally.top);
  }
}
