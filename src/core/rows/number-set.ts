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

  has(number: number): boolean {
    return ((this.bits[Math.floor(number / 8)] ?? 0) & (1 << (number % 8))) !== 0;
  }

  /** Returns whether it is new. */
  add(number: number): boolean {
    if (this.has(number)) return false;
    this.bits[Math.floor(number / 8)]! |= 1 << (number % 8);
    return true;
  }

  count(): number {
    let count = 0;
    for (let byte of this.bits) for (; byte !== 0; byte &= byte - 1) count++;
    return count;
  }

  pack(): string {
    return deflateRawSync(this.bits).toString('base64');
  }
}
