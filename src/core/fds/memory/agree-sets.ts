import { Interner } from '../../rows/interner.js';
import type { ColumnSet } from '../column-set.js';
import type { CodedTable } from './coded-table.js';
import type { Partition } from './partition.js';

/** Compares pairs of a table's rows, and reports each agree set the first time that it appears. */
export class AgreeSets {
  private readonly sets: ColumnSet[] = [];
  private readonly seen = new Interner();
  private readonly codes: Int32Array[];
  private readonly words: DataView;

  constructor(
    table: CodedTable,
    private readonly onNew: (set: ColumnSet) => void,
  ) {
    this.codes = table.columns.map(({ codes }) => codes);
    this.words = new DataView(new ArrayBuffer(4 * Math.ceil(this.codes.length / 32)));
  }

  compare(a: number, b: number): ColumnSet {
    const { codes, words } = this;
    for (let base = 0; base < codes.length; base += 32) {
      let word = 0;
      for (let column = Math.min(base + 32, codes.length) - 1; column >= base; column--) {
        word = (word << 1) | +(codes[column]![a] === codes[column]![b]);
      }
      words.setInt32(base >> 3, word);
    }
    const number = this.seen.intern(words, 0, words.byteLength);
    if (number < this.sets.length) return this.sets[number]!;

    let set = 0n;
    for (let at = words.byteLength - 4; at >= 0; at -= 4) set = (set << 32n) | BigInt(words.getUint32(at));
    this.sets.push(set);
    this.onNew(set);
    return set;
  }

  compareAllWithin({ starts, items }: Partition, onPair?: (set: ColumnSet, row: number) => void): void {
    for (let index = 1; index < starts.length; index++) {
      for (let first = starts[index - 1]!; first < starts[index]!; first++) {
        for (let second = first + 1; second < starts[index]!; second++) {
          const set = this.compare(items[first]!, items[second]!);
          onPair?.(set, items[first]!);
        }
      }
    }
  }

  /** Compares about `limit` pairs of neighbours, spread over the partition. */
  compareSomeWithin({ starts, items }: Partition, limit: number): void {
    const stride = Math.ceil(items.length / limit);
    for (let index = 1, at = 0; at < items.length; at += stride) {
      while (starts[index]! <= at) index++;
      this.compare(items[at]!, items[at + 1 < starts[index]! ? at + 1 : starts[index - 1]!]!);
    }
  }
}
