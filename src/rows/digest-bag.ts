import { IntList } from './int-list.js';

const WORDS = 4;

/** A multiset of 128-bit pseudorandom digests, in about 26 bytes each. Add them all first, then take. */
export class DigestBag {
  private readonly words = new IntList();
  /** Open addressing: one more than the index at which each distinct digest was first added. */
  private slots?: Int32Array;
  /** By that index: the copies not yet taken. */
  private copies = new Int32Array();
  private taken = 0;

  get size(): number {
    return this.words.length / WORDS - this.taken;
  }

  addAll(digests: DataView): void {
    const at = this.words.reserve(digests.byteLength / 4);
    for (let word = 0; 4 * word < digests.byteLength; word++) this.words.items[at + word] = digests.getInt32(4 * word);
  }

  /** Takes a copy of the `index`th digest of a buffer, if one is left. */
  take(digests: DataView, index: number): boolean {
    const at = 4 * WORDS * index;
    return this.takeWords(
      digests.getInt32(at),
      digests.getInt32(at + 4),
      digests.getInt32(at + 8),
      digests.getInt32(at + 12),
    );
  }

  /** Takes a copy of the digest that was added `index`th, if one is left. */
  takeAdded(index: number): boolean {
    const [words, at] = [this.words.items, WORDS * index];
    return this.takeWords(words[at]!, words[at + 1]!, words[at + 2]!, words[at + 3]!);
  }

  private takeWords(a: number, b: number, c: number, d: number): boolean {
    const slots = this.slots ?? this.index();
    const first = slots[this.slotOf(slots, a, b, c, d)]! - 1;
    if (first < 0 || this.copies[first] === 0) return false;
    this.copies[first]!--;
    this.taken++;
    return true;
  }

  private slotOf(slots: Int32Array, a: number, b: number, c: number, d: number): number {
    const words = this.words.items;
    for (let slot = (a >>> 0) % slots.length; ; slot = (slot + 1) % slots.length) {
      const at = WORDS * (slots[slot]! - 1);
      if (at < 0 || (words[at] === a && words[at + 1] === b && words[at + 2] === c && words[at + 3] === d)) return slot;
    }
  }

  private index(): Int32Array {
    const words = this.words.items;
    const slots = (this.slots = new Int32Array(Math.ceil(1.5 * this.size) + 1));
    this.copies = new Int32Array(this.size);
    for (let index = 0, at = 0; index < this.copies.length; index++, at += WORDS) {
      const slot = this.slotOf(slots, words[at]!, words[at + 1]!, words[at + 2]!, words[at + 3]!);
      this.copies[(slots[slot] ||= index + 1) - 1]!++;
    }
    return slots;
  }
}
