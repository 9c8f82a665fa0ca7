import { mixHash } from '../../rows/bytes.js';
import { type Lists, indexesByKey } from '../../rows/int-list.js';
import { type ColumnSet, fromWords, bitCount } from '../column-set.js';

/** The agree sets that are kept at one time may take this many words. */
const MOST_WORDS = 2 ** 22;

/**
 * A hash set of agree sets, as words. When it is full it lets go of the smallest, and takes none so small again.
 * Sets that differ in their first five columns alone share a slot, which keeps the table within the processor's cache.
 */
export class LargestSets {
  /** It has every set of this many columns or more that it was given. */
  floor = 0;
  private count = 0;
  private slotsTaken = 0;
  private capacity = 1024;
  /** A slot has the words of its sets less those five columns, and then a bit for each choice of those. */
  private slots: Int32Array;

  constructor(private readonly width: number) {
    this.slots = new Int32Array(this.capacity * (width + 1));
  }

  /** Takes the first `count` sets of `words`. */
  addAll(words: Int32Array, count: number): void {
    const { width } = this;
    for (let at = 0; at < count * width; at += width) {
      if (this.floor > 0 && sizeAt(words, at, width) < this.floor) continue;
      const slot = this.slotOf(words, at);
      if ((this.slots[slot + width]! & (1 << words[at]!)) === 0) this.add(slot, words, at);
    }
  }

  /** The sets, the largest first, less those that lie within two others of one column more: those are maximal for nothing. */
  *candidates(likeliestFirst: readonly number[]): Generator<ColumnSet> {
    const { width } = this;
    const { words, bySize } = this.list();
    for (const index of bySize.items.reverse()) {
      const first = index * width;
      let larger = 0;
      for (let at = 0; at < likeliestFirst.length && larger < 2; at++) {
        const column = likeliestFirst[at]!;
        if (words[first + (column >> 5)]! & (1 << column)) continue;
        words[first + (column >> 5)]! ^= 1 << column;
        larger += (this.slots[this.slotOf(words, first) + width]! >>> words[first]!) & 1;
        words[first + (column >> 5)]! ^= 1 << column;
      }
      if (larger < 2) yield fromWords(words.subarray(first, first + width));
    }
  }

  private add(slot: number, words: Int32Array, at: number): void {
    const { slots, width } = this;
    if (slots[slot + width] === 0) this.slotsTaken++;
    for (let word = 0; word < width; word++) slots[slot + word] = words[at + word]!;
    slots[slot]! &= ~31;
    slots[slot + width]! |= 1 << words[at]!;
    if (++this.count * width > MOST_WORDS || 2 * this.slotsTaken > this.capacity) this.makeRoom();
  }

  private slotOf(words: Int32Array, at: number): number {
    const { slots, width, capacity } = this;
    const first = words[at]! & ~31;
    let hash = mixHash(0, first);
    for (let word = 1; word < width; word++) hash = mixHash(hash, words[at + word]!);
    for (let index = hash >>> (Math.clz32(capacity) + 1); ; index = (index + 1) & (capacity - 1)) {
      const slot = index * (width + 1);
      let word = slots[slot] === first ? 1 : 0;
      while (word > 0 && word < width && slots[slot + word] === words[at + word]) word++;
      if (word === width || slots[slot + width] === 0) return slot;
    }
  }

  private list(): { words: Int32Array; bySize: Lists } {
    const { slots, width } = this;
    const [words, sizes] = [new Int32Array(this.count * width), new Int32Array(this.count)];
    for (let slot = 0, index = 0; slot < slots.length; slot += width + 1) {
      for (let choices = slots[slot + width]!; choices !== 0; choices &= choices - 1, index++) {
        for (let word = 0; word < width; word++) words[index * width + word] = slots[slot + word]!;
        words[index * width]! |= 31 - Math.clz32(choices & -choices);
        sizes[index] = sizeAt(words, index * width, width);
      }
    }
    return { words, bySize: indexesByKey(sizes, 32 * width) };
  }

  private makeRoom(): void {
    const { words, bySize } = this.list();
    if (this.count * this.width <= MOST_WORDS) this.capacity *= 2;
    else while (bySize.starts[this.floor]! < this.count / 2) this.floor++;
    this.slots = new Int32Array(this.capacity * (this.width + 1));
    this.count = this.slotsTaken = 0;
    this.addAll(words, words.length / this.width);
  }
}

function sizeAt(words: Int32Array, at: number, width: number): number {
  let size = 0;
  for (let word = 0; word < width; word++) size += bitCount(words[at + word]!);
  return size;
}
