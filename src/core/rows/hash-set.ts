/** The high bits of a product depend on all bits of the hash. */
const SCATTER = 0x9e3779b1 | 0;
/**
 * Most look-ups are for absent hashes. A bitmap with this power of two of bits for each slot turns those away, with a
 * branch that is easy to predict.
 */
const GUARD_POWER = 4;

/** A fixed set of 32-bit hashes. It takes two that differ only in their lowest bit for the same. */
export class HashSet {
  /** Open addressing, in which 0 is a free slot. */
  private readonly slots: Int32Array;
  private readonly guard: Int32Array;
  private readonly slotShift: number;
  private readonly guardShift: number;

  constructor(hashes: Int32Array) {
    this.slotShift = 32 - Math.ceil(Math.log2(2 * hashes.length + 4));
    this.guardShift = Math.max(1, this.slotShift - GUARD_POWER);
    this.slots = new Int32Array(2 ** (32 - this.slotShift));
    this.guard = new Int32Array(2 ** (32 - 5 - this.guardShift));
    for (let at = 0; at < hashes.length; at++) {
      const key = hashes[at]! | 1;
      const bit = Math.imul(key, SCATTER) >>> this.guardShift;
      this.guard[bit >>> 5]! |= 1 << bit;
      this.slots[this.slotOf(key)] = key;
    }
  }

  has(hash: number): boolean {
    const key = hash | 1;
    const bit = Math.imul(key, SCATTER) >>> this.guardShift;
    return (this.guard[bit >>> 5]! & (1 << bit)) !== 0 && this.slots[this.slotOf(key)] !== 0;
  }

  private slotOf(key: number): number {
    const { slots } = this;
    let slot = Math.imul(key, SCATTER) >>> this.slotShift;
    while (slots[slot] !== 0 && slots[slot] !== key) slot = (slot + 1) & (slots.length - 1);
    return slot;
  }
}
