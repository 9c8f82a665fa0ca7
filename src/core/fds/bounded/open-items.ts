import { IntList } from '../../rows/int-list.js';
import { bitCount, fromWords, setOf } from '../column-set.js';
import type { Dependency } from '../profile.js';

/** A candidate's gain is counted on about this many words of open targets. */
const WORDS_WEIGHED = 3000;

/** Left sides of one size, each with the targets that no chosen set refutes yet. Sets are words, `width` to each. */
export class OpenItems {
  private readonly lhs = new IntList();
  private readonly open = new IntList();
  private first = 0;
  private end = 0;

  constructor(
    private readonly size: number,
    private readonly width: number,
  ) {}

  get count(): number {
    return this.end - this.first;
  }

  add(lhs: readonly number[], open: Int32Array): void {
    for (const column of lhs) this.lhs.push(column);
    for (let word = 0; word < this.width; word++) this.open.push(open[word]!);
    this.end++;
  }

  take(): Dependency {
    const { size, width } = this;
    const item = this.first++;
    return {
      lhs: setOf(this.lhs.items.subarray(item * size, (item + 1) * size)),
      targets: fromWords(this.open.items.subarray(item * width, (item + 1) * width)),
    };
  }

  /** Drops what a newly chosen set refutes. */
  strike(set: Int32Array): void {
    const { size, width } = this;
    const [lhs, open] = [this.lhs.items, this.open.items];
    let kept = this.first;
    for (let item = this.first; item < this.end; item++) {
      let inside = 1;
      for (let at = item * size; at < (item + 1) * size; at++) inside &= set[lhs[at]! >> 5]! >>> lhs[at]!;
      if (inside) {
        let left = 0;
        for (let word = 0; word < width; word++) left |= open[item * width + word]! &= set[word]!;
        if (left === 0) continue;
      }
      if (kept < item) {
        for (let at = 0; at < size; at++) lhs[kept * size + at] = lhs[item * size + at]!;
        for (let word = 0; word < width; word++) open[kept * width + word] = open[item * width + word]!;
      }
      kept++;
    }
    this.end = kept;
  }

  /** By candidate: a measure of how much of what is open it would refute. */
  gains(candidates: Int32Array[]): Float64Array {
    const { size, width } = this;
    const [lhs, open] = [this.lhs.items, this.open.items];
    const gains = new Float64Array(candidates.length);
    const stride = Math.ceil((this.count * width) / WORDS_WEIGHED);
    for (let base = 0; base < candidates.length; base += 32) {
      const block = candidates.slice(base, base + 32);
      const holders = holdersByColumn(block, width);
      for (let item = this.first; item < this.end; item += stride) {
        let inside = -1 >>> (32 - block.length);
        for (let at = item * size; at < (item + 1) * size; at++) inside &= holders[lhs[at]!]!;
        for (; inside !== 0; inside &= inside - 1) {
          const candidate = 31 - Math.clz32(inside & -inside);
          const set = block[candidate]!;
          let refuted = 0;
          for (let word = 0; word < width; word++) refuted += bitCount(open[item * width + word]! & ~set[word]!);
          gains[base + candidate]! += refuted;
        }
      }
    }
    return gains;
  }
}

/** For each column, a bit for each of up to 32 sets that holds it. */
function holdersByColumn(sets: Int32Array[], width: number): Int32Array {
  const holders = new Int32Array(32 * width);
  sets.forEach((set, place) => {
    for (let word = 0; word < width; word++)
      for (let bits = set[word]!; bits !== 0; bits &= bits - 1)
        holders[32 * word + 31 - Math.clz32(bits & -bits)]! |= 1 << place;
  });
  return holders;
}
