import { bufferOf } from './bytes.js';
import { IntList } from './int-list.js';
import { Interner } from './interner.js';
import { LONGEST_KEPT, standInFor } from './long-values.js';
import type { RowBatch } from './row-batch.js';

/** Three words hold a value of up to this length, and most cells are no longer. */
const SHORT_BYTES = 12;
/** A slot's last word has the value's length in these bits, and one more than its number above them. */
const LENGTH_BITS = 4;
const MOST_SHORT_NUMBERS = 2 ** (31 - LENGTH_BITS) - 1;
const SLOT_WORDS = 4;
/** So few values stay in the processor's cache by themselves. */
const CACHED_VALUES = 4096;

/**
 * Numbers a column's cells from 0 in order of first appearance, by their bytes. A short value lies in its slot, so that
 * finding it reads one cache line, and a long one is kept only as its stand-in.
 */
export class CellInterner {
  /** By number: `hashBytes` of the value. */
  readonly hashes = new IntList();
  private slots = new Int32Array(16 * SLOT_WORDS);
  private shortCount = 0;
  private readonly others = new Interner();
  /** By number in `others`. */
  private readonly otherNumbers = new IntList();

  get size(): number {
    return this.hashes.length;
  }

  get memoryBytes(): number {
    return this.slots.byteLength + this.others.memoryBytes + 4 * (this.size + this.others.size);
  }

  /** Puts its cell's number in place of each of `numbers` that is not negative. `hashes` are the cells', by row. */
  numberColumn(batch: RowBatch, column: number, hashes: Int32Array, numbers: Int32Array): void {
    const { rowCount, columnCount, view, starts, ends } = batch;
    if (this.shortCount > CACHED_VALUES) this.prefetch(hashes, numbers);
    let { slots } = this;
    for (let row = 0, cell = column; row < rowCount; row++, cell += columnCount) {
      if (numbers[row]! < 0) continue;
      const start = starts[cell]!;
      const length = ends[cell]! - start;
      if (length > SHORT_BYTES) {
        numbers[row] = this.numberOther(view, start, start + length, hashes[row]!);
        continue;
      }
      // The words overlap unless the value fills them.
      let first = 0;
      let middle = 0;
      let last = 0;
      if (length < 4) for (let at = 0; at < length; at++) first = (first << 8) | view.getUint8(start + at);
      else {
        first = view.getInt32(start, true);
        middle = view.getInt32(start + ((length - 4) >> 1), true);
        last = view.getInt32(start + length - 4, true);
      }
      const mask = slots.length - SLOT_WORDS;
      let slot = Math.imul(hashes[row]!, SLOT_WORDS) & mask;
      let found = slots[slot + 3]!;
      for (; found !== 0; found = slots[(slot = (slot + SLOT_WORDS) & mask) + 3]!) {
        const differs = (slots[slot]! ^ first) | (slots[slot + 1]! ^ middle) | (slots[slot + 2]! ^ last);
        if ((differs | ((found & ((1 << LENGTH_BITS) - 1)) ^ length)) === 0) break;
      }
      if (found !== 0) numbers[row] = (found >> LENGTH_BITS) - 1;
      else if (this.size >= MOST_SHORT_NUMBERS)
        numbers[row] = this.numberOther(view, start, start + length, hashes[row]!);
      else {
        numbers[row] = this.size;
        this.hashes.push(hashes[row]!);
        slots[slot] = first;
        slots[slot + 1] = middle;
        slots[slot + 2] = last;
        slots[slot + 3] = (this.size << LENGTH_BITS) | length;
        if (1.5 * SLOT_WORDS * ++this.shortCount > slots.length) slots = this.grow();
      }
    }
  }

  private numberOther(view: DataView, start: number, end: number, hash: number): number {
    const other =
      end - start <= LONGEST_KEPT
        ? this.others.intern(view, start, end, hash)
        : this.others.intern(standInFor(bufferOf(view).subarray(start, end)), 0, LONGEST_KEPT + 1, hash);
    if (other === this.otherNumbers.length) {
      this.otherNumbers.push(this.size);
      this.hashes.push(hash);
    }
    return this.otherNumbers.items[other]!;
  }

  /** A loop of nothing else lets the processor overlap its cache misses. What it reads is written over later. */
  private prefetch(hashes: Int32Array, numbers: Int32Array): void {
    const { slots } = this;
    const mask = slots.length - SLOT_WORDS;
    for (let row = 0; row < hashes.length; row++)
      if (numbers[row]! >= 0) numbers[row] = slots[(Math.imul(hashes[row]!, SLOT_WORDS) & mask) + 3]!;
  }

  private grow(): Int32Array<ArrayBuffer> {
    const [old, hashes] = [this.slots, this.hashes.items];
    const slots = new Int32Array(2 * old.length);
    const mask = slots.length - SLOT_WORDS;
    for (let from = 0; from < old.length; from += SLOT_WORDS) {
      if (old[from + 3] === 0) continue;
      let slot = Math.imul(hashes[(old[from + 3]! >> LENGTH_BITS) - 1]!, SLOT_WORDS) & mask;
      while (slots[slot + 3] !== 0) slot = (slot + SLOT_WORDS) & mask;
      for (let word = 0; word < SLOT_WORDS; word++) slots[slot + word] = old[from + word]!;
    }
    return (this.slots = slots);
  }
}
