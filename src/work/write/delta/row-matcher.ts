import { TAG_BYTES } from '../../../core/format/cipher/cmac.js';
import { sumOfBlocks } from '../../../core/format/cipher/multiset-sum.js';
import { bufferOf, ByteList, viewOf } from '../../../core/rows/bytes.js';
import { IntList } from '../../../core/rows/int-list.js';

const WORDS = TAG_BYTES / 4;
const MOST_RESERVED_ROWS = 2 ** 25;

/**
 * The source's rows by their keyed digests, in about 28 bytes each. Each stored row that the source still has takes one,
 * and those that are left have arrived. The first 8 bytes decide, so the manifest's sum must confirm the outcome.
 */
export class RowMatcher {
  private readonly words: IntList;
  /** Open addressing: the position of the first row with each digest. */
  private slots = new Int32Array();
  /** By such a position: its copies that are not yet taken. */
  private copies = new Int32Array();

  constructor(expectedRows = 0) {
    // Room that is never written costs nothing, and growing would copy all that is.
    this.words = new IntList(WORDS * Math.min(MOST_RESERVED_ROWS, expectedRows + Math.ceil(expectedRows / 8)));
  }

  get rowCount(): number {
    return this.words.length / WORDS;
  }

  /** Takes the digests of the next rows, end to end. */
  addAll(digests: DataView): void {
    const at = this.words.reserve(digests.byteLength / 4);
    bufferOf(digests).copy(bufferOf(this.words.items), 4 * at);
  }

  /** Makes every row free to be taken. */
  begin(): void {
    const { rowCount } = this;
    const words = this.words.items;
    const slots = (this.slots = new Int32Array(Math.ceil(1.5 * rowCount) + 1));
    const copies = (this.copies = new Int32Array(rowCount + 1));
    for (let position = 1, at = 0; position <= rowCount; position++, at += WORDS)
      copies[(slots[this.slotOf(words[at]!, words[at + 1]!)] ||= position)]!++;
  }

  /** Takes a row whose digest begins with the two words at `at`, if one is left. */
  take(words: Int32Array, at: number): boolean {
    const first = this.slots[this.slotOf(words[at]!, words[at + 1]!)]!;
    if (this.copies[first] === 0) return false;
    this.copies[first]!--;
    return true;
  }

  /** The positions of the rows that were not taken, rising, and the sum of their digests. */
  arrivals(): { positions: Int32Array; sum: bigint } {
    const { copies, rowCount } = this;
    const words = this.words.items;
    const [positions, digests] = [new IntList(), new ByteList()];
    const all = viewOf(words);
    // With no duplicates left, no look-up is needed.
    const hasCopiesLeft = copies.some((left) => left > 1);
    for (let position = 1, at = 0; position <= rowCount; position++, at += WORDS) {
      if (hasCopiesLeft ? !this.take(words, at) : copies[position] === 0) continue;
      positions.push(position);
      digests.append(all, 4 * at, 4 * at + TAG_BYTES);
    }
    return { positions: positions.toArray(), sum: sumOfBlocks(viewOf(digests.bytes())) };
  }

  private slotOf(first: number, second: number): number {
    const { slots } = this;
    const words = this.words.items;
    for (let slot = (first >>> 0) % slots.length; ; slot = slot + 1 === slots.length ? 0 : slot + 1) {
      const at = WORDS * (slots[slot]! - 1);
      if (at < 0 || (words[at] === first && words[at + 1] === second)) return slot;
    }
  }
}
