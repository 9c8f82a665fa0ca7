import { ByteList, hashBytes, sameBytes } from './bytes.js';
import { IntList } from './int-list.js';

/** Numbers byte strings from 0 in order of first appearance. Equality is on the bytes, never on the hash alone. */
export class Interner {
  /** By number. */
  readonly hashes = new IntList();
  private readonly arena = new ByteList();
  private readonly offsets = new IntList();
  /** Pairs of a hash and a number plus one, so that a probe touches one cache line. */
  private slots = new Int32Array(32);

  constructor() {
    this.offsets.push(0);
  }

  get size(): number {
    return this.hashes.length;
  }

  get memoryBytes(): number {
    return this.arena.length + this.slots.byteLength + 8 * this.size;
  }

  /** The number of some bytes; -1 if they have none. */
  find(view: DataView, start: number, end: number, hash: number): number {
    return this.slots[this.slotOf(view, start, end, hash) + 1]! - 1;
  }

  intern(view: DataView, start: number, end: number, hash: number = hashBytes(view, start, end)): number {
    const { slots } = this;
    const slot = this.slotOf(view, start, end, hash);
    if (slots[slot + 1] !== 0) return slots[slot + 1]! - 1;
    this.arena.append(view, start, end);
    this.offsets.push(this.arena.length);
    this.hashes.push(hash);
    slots[slot] = hash;
    slots[slot + 1] = this.size;
    if (3 * this.size > slots.length) this.grow();
    return this.size - 1;
  }

  valueOf(number: number): Buffer {
    const { items } = this.offsets;
    return this.arena.bytes().subarray(items[number]! >>> 0, items[number + 1]! >>> 0);
  }

  /** The slot that holds these bytes, or the free one where they would go. */
  private slotOf(view: DataView, start: number, end: number, hash: number): number {
    const { slots } = this;
    const mask = slots.length - 2;
    let slot = (hash << 1) & mask;
    for (let found; (found = slots[slot + 1]!) !== 0; slot = (slot + 2) & mask) {
      if (slots[slot] !== hash) continue;
      const at = this.offsets.items[found - 1]! >>> 0;
      const length = (this.offsets.items[found]! >>> 0) - at;
      if (length === end - start && sameBytes(view, start, end, this.arena.view, at)) break;
    }
    return slot;
  }

  private grow(): void {
    const old = this.slots;
    const slots = new Int32Array(2 * old.length);
    const mask = slots.length - 2;
    for (let from = 0; from < old.length; from += 2) {
      if (old[from + 1] === 0) continue;
      let slot = (old[from]! << 1) & mask;
      while (slots[slot + 1] !== 0) slot = (slot + 2) & mask;
      slots[slot] = old[from]!;
      slots[slot + 1] = old[from + 1]!;
    }
    this.slots = slots;
  }
}
