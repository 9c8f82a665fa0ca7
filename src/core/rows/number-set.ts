import { deflateRawSync, inflateRawSync } from 'node:zlib';

/** A set of whole numbers below a bound, at one bit each. */
export class NumberSet {
  /** The lowest bit of a byte comes first. */
  readonly bits: Buffer;

  /** `packed` is what `pack` gave, for this bound or a lower one. */
  constructor(bound: number, packed?: string) {
    this.bits = Buffer.alloc(Math.ceil(bound / 8));
    if (packed !== undefined) inflateRawSync(Buffer.from(packed, 'base64')).copy(this.bits);
  }

  static of(bound: number, numbers: ArrayLike<number>): NumberSet {
    const set = new NumberSet(bound);
    for (let at = 0; at < numbers.length; at++) set.add(numbers[at]!);
    return set;
  }

  has(number: number): boolean {
    return ((this.bits[Math.floor(number / 8)] ?? 0) & (1 << (number & 7))) !== 0;
  }

  /** Returns whether it is new. */
  add(number: number): boolean {
    if (this.has(number)) return false;
    this.bits[Math.floor(number / 8)]! |= 1 << (number & 7);
    return true;
  }

  /** Adds those of a set with the same bound. */
  merge({ bits }: NumberSet): void {
    for (let at = 0; at < bits.length; at++) this.bits[at]! |= bits[at]!;
  }

  /** The indexes of those `numbers` that it has. */
  placesIn(numbers: Int32Array): Int32Array {
    const { bits } = this;
    const places = new Int32Array(numbers.length);
    let count = 0;
    for (let at = 0; at < numbers.length; at++) {
      places[count] = at;
      count += (bits[numbers[at]! >>> 3]! >> (numbers[at]! & 7)) & 1;
    }
    return places.subarray(0, count);
  }

  pack(): string {
    return deflateRawSync(this.bits).toString('base64');
  }
}
