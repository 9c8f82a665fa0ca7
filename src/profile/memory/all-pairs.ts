import { indexesByKey, listAt, listCount, type Lists } from '../../rows/int-list.js';
import { bitCount, type ColumnSet, fromWords, only, widthFor } from '../column-set.js';
import { Profile } from '../profile.js';
import type { CodedTable } from './coded-table.js';
import { Partitioner } from './partition.js';

// A wide table's FDs may be millions, each with a proof to find. If its rows are few enough, it is quicker to compare
// every pair of them, at a few nanoseconds each.

/** The agree sets that are kept at one time may take this many words. */
const MOST_WORDS = 2 ** 22;

/** A hash set of agree sets. When it is full it lets go of the smallest, and takes none so small again. */
class LargestSets {
  /** It has every set of this many columns or more that it was given. */
  floor = 0;
  private count = 0;
  /** Each slot is a set's words, inverted, so that none is all zeros: the last word always has a spare bit. */
  private slots: Int32Array;

  constructor(
    private readonly width: number,
    private capacity = 1024,
  ) {
    this.slots = new Int32Array(capacity * width);
  }

  /** Takes the first `count` sets of `words`, which it overwrites. */
  addAll(words: Int32Array, count: number): void {
    const { width } = this;
    const end = this.dropKnown(words, this.floor > 0 ? this.dropSmall(words, count * width) : count * width);
    for (let at = 0; at < end; at += width) {
      const slot = this.slotOf(words, at);
      if (this.slots[slot + width - 1] !== 0) continue;
      for (let word = 0; word < width; word++) this.slots[slot + word] = ~words[at + word]!;
      if (2 * ++this.count > this.capacity) this.makeRoom();
    }
  }

  /** The sets, the largest first, less those that lie within two others of one column more: those are maximal for nothing. */
  *candidates(columnCount: number): Generator<ColumnSet> {
    const { width } = this;
    const { words, bySize } = this.list();
    for (const index of bySize.items.reverse()) {
      const set = words.subarray(index * width, (index + 1) * width);
      let larger = 0;
      for (let column = 0; column < columnCount && larger < 2; column++) {
        if (set[column >> 5]! & (1 << column)) continue;
        set[column >> 5]! ^= 1 << column;
        if (this.slots[this.slotOf(set, 0) + width - 1] !== 0) larger++;
        set[column >> 5]! ^= 1 << column;
      }
      if (larger < 2) yield fromWords(set);
    }
  }

  private dropSmall(words: Int32Array, end: number): number {
    const { width, floor } = this;
    let kept = 0;
    for (let at = 0; at < end; at += width) {
      let size = 0;
      for (let word = 0; word < width; word++) size += bitCount((words[kept + word] = words[at + word]!));
      kept += width & ((floor - 1 - size) >> 31);
    }
    return kept;
  }

  /** Nearly every set is known, and in its first slot. With no branch on that, the processor overlaps its cache misses. */
  private dropKnown(words: Int32Array, end: number): number {
    const { slots, width } = this;
    const shift = Math.clz32(this.capacity) + 1;
    const firsts = new Int32Array(end / width);
    for (let at = 0, set = 0; at < end; at += width) firsts[set++] = (hashAt(words, at, width) >>> shift) * width;
    for (let set = 0; set < firsts.length; set++) firsts[set] = slots[firsts[set]!]! ^ ~words[set * width]!;
    let kept = 0;
    for (let at = 0, set = 0; at < end; at += width, set++) {
      // The first word settles it only for the narrowest sets.
      if (firsts[set] === 0 && width === 1) continue;
      for (let word = 0; word < width; word++) words[kept++] = words[at + word]!;
    }
    return kept;
  }

  private slotOf(words: Int32Array, at: number): number {
    const { slots, width, capacity } = this;
    for (let index = hashAt(words, at, width) >>> (Math.clz32(capacity) + 1); ; index = (index + 1) & (capacity - 1)) {
      const slot = index * width;
      let word = width - 1;
      if (slots[slot + word] === 0) return slot;
      while (word >= 0 && slots[slot + word] === ~words[at + word]!) word--;
      if (word < 0) return slot;
    }
  }

  private list(): { words: Int32Array; bySize: Lists } {
    const { slots, width } = this;
    const [words, sizes] = [new Int32Array(this.count * width), new Int32Array(this.count)];
    for (let slot = 0, index = 0; slot < slots.length; slot += width) {
      if (slots[slot + width - 1] === 0) continue;
      for (let word = 0; word < width; word++) words[index * width + word] = ~slots[slot + word]!;
      sizes[index] = sizeAt(words, width * index++, width);
    }
    return { words, bySize: indexesByKey(sizes, 32 * width) };
  }

  private makeRoom(): void {
    const { words, bySize } = this.list();
    if (this.count * this.width < MOST_WORDS) this.capacity *= 2;
    else while (bySize.starts[this.floor]! < this.count / 2) this.floor++;
    this.slots = new Int32Array(this.capacity * this.width);
    this.count = 0;
    this.addAll(words, words.length / this.width);
  }
}

function hashAt(words: Int32Array, at: number, width: number): number {
  let hash = 0;
  for (let word = 0; word < width; word++) {
    hash = Math.imul(hash ^ words[at + word]!, 0x9e3779b1);
    hash = Math.imul(hash ^ (hash >>> 15), 0x85ebca77);
  }
  return hash;
}

function sizeAt(words: Int32Array, at: number, width: number): number {
  let size = 0;
  for (let word = 0; word < width; word++) size += bitCount(words[at + word]!);
  return size;
}

/** Most agreement is on a column's commonest value, which one AND settles for 32 columns. The other classes are linked lists. */
function layOut(table: CodedTable, width: number): { common: Int32Array; earlier: Int32Array[] } {
  const partitioner = new Partitioner(table);
  const common = new Int32Array(table.rowCount * width);
  const earlier = table.columns.map((_, column) => {
    const partition = partitioner.partition(only(column));
    const classes = Array.from({ length: listCount(partition) }, (_, index) => listAt(partition, index));
    const commonest = classes.reduce((best, rows) => (rows.length > best.length ? rows : best), new Int32Array());
    for (const row of commonest) common[row * width + (column >> 5)]! |= 1 << column;
    const before = new Int32Array(table.rowCount).fill(-1);
    for (const rows of classes)
      for (let at = 1; rows !== commonest && at < rows.length; at++) before[rows[at]!] = rows[at - 1]!;
    return before;
  });
  return { common, earlier };
}

function compareWithEarlier(
  row: number,
  { common, earlier }: ReturnType<typeof layOut>,
  width: number,
  sets: Int32Array,
): void {
  for (let word = 0; word < width; word++) {
    const own = common[row * width + word]!;
    for (let at = word; at < row * width; at += width) sets[at] = common[at]! & own;
  }
  for (let column = 0; column < earlier.length; column++) {
    const before = earlier[column]!;
    const [word, bit] = [column >> 5, 1 << column];
    for (let other = before[row]!; other >= 0; other = before[other]!) sets[other * width + word]! |= bit;
  }
}

/** Has the profile learn the largest agree sets of all pairs of rows. Returns whether there was room for all. */
export async function learnAllPairs(table: CodedTable, profile: Profile, pause: () => Promise<void>): Promise<boolean> {
  const width = widthFor(table.columns.length);
  const layout = layOut(table, width);
  const largest = new LargestSets(width);
  const sets = new Int32Array(table.rowCount * width);
  for (let row = 1; row < table.rowCount; row++) {
    compareWithEarlier(row, layout, width, sets);
    largest.addAll(sets, row);
    if (row % 64 === 0) await pause();
  }

  let learnt = 0;
  for (const set of largest.candidates(table.columns.length)) {
    profile.learn(set);
    if (++learnt % 1024 === 0) await pause();
  }

  return largest.floor === 0;
}
