import { randomInt } from 'node:crypto';
import { sumOfBlocks } from '../../../core/format/cipher/multiset-sum.js';
import { bufferOf, viewOf } from '../../../core/rows/bytes.js';
import { IntList } from '../../../core/rows/int-list.js';
import { DIGEST_WORDS as WORDS, type NumberedDigests } from '../stamps/block-map.js';

const MOST_RESERVED_ROWS = 2 ** 25;

/** The rows that have duplicates. Each array is by the position of the first of some equal rows. */
interface Duplicates {
  /** How many more there are. */
  others: Int32Array;
  /** Where in `positions` they all lie. */
  starts: Int32Array;
  positions: Int32Array;
  /** How many stored rows have been offered for them. */
  offered: Int32Array;
}

/**
 * The source's rows by their keyed digests, in about 26 bytes each. Each stored row that the source still has is matched
 * to one, and those that are left have arrived. The first 8 bytes decide, so the manifest's sum must confirm the outcome.
 */
export class RowMatcher implements NumberedDigests {
  /** In the order of the rows: the number of the stored row that each is matched to, or 0. */
  numbers = new Uint32Array();
  private readonly words: IntList;
  /** Open addressing: the position, from 1, of the first row with each digest. */
  private slots = new Int32Array();
  private duplicates!: Duplicates;

  constructor(expectedRows = 0) {
    // Room that is never written costs nothing, and growing would copy all that is.
    this.words = new IntList(WORDS * Math.min(MOST_RESERVED_ROWS, expectedRows + Math.ceil(expectedRows / 8)));
  }

  get digests(): Int32Array {
    return this.words.toArray();
  }

  /** Takes the digests of the next rows, end to end. */
  addAll(digests: DataView): void {
    const at = this.words.reserve(digests.byteLength / 4);
    bufferOf(digests).copy(bufferOf(this.words.items), 4 * at);
  }

  /** Leaves every row unmatched. */
  begin(): void {
    const words = this.words.items;
    const rowCount = this.words.length / WORDS;
    const slots = (this.slots = new Int32Array(Math.ceil(1.5 * rowCount) + 1));
    const byPosition = (): Int32Array => new Int32Array(rowCount + 1);
    const [others, starts, previous] = [byPosition(), byPosition(), byPosition()];
    const [repeated, positions] = [new IntList(), new IntList()];
    // Until they are laid out, equal rows are chained from the last one, which `starts` holds, back to the first.
    for (let position = 1, at = 0; position <= rowCount; position++, at += WORDS) {
      const first = (slots[this.slotOf(words[at]!, words[at + 1]!)] ||= position);
      if (first === position) continue;
      if (others[first]!++ === 0) repeated.push(first);
      previous[position] = starts[first]! || first;
      starts[first] = position;
    }
    for (const first of repeated.toArray()) {
      const last = starts[first]!;
      starts[first] = positions.length;
      for (let position = last; position !== 0; position = previous[position]!) positions.push(position);
    }
    this.duplicates = { others, starts, positions: positions.toArray(), offered: byPosition() };
    this.numbers = new Uint32Array(rowCount);
  }

  /**
   * Offers the stored row whose digest begins with the two words at `at`. Returns the number of a stored row that has
   * departed, or 0. Among equal rows, which are matched and which depart is uniformly random: an order by number would
   * show the provider how many there are.
   */
  offer(words: Int32Array, at: number, number: number): number {
    const first = this.slots[this.slotOf(words[at]!, words[at + 1]!)]!;
    if (first === 0) return number;
    const { numbers } = this;
    const { others, starts, positions, offered } = this.duplicates;
    const copies = others[first]! + 1;
    if (copies === 1 && numbers[first - 1] === 0) {
      numbers[first - 1] = number;
      return 0;
    }
    // This is a step of the inside-out shuffle, of which only the first `copies` places are kept.
    const earlier = copies === 1 ? ++offered[first]! : offered[first]!++;
    const indexOf = (copy: number): number => (copies === 1 ? first : positions[starts[first]! + copy]!) - 1;
    const chosen = randomInt(earlier + 1);
    if (chosen >= copies) return number;
    const displaced = numbers[indexOf(chosen)]!;
    if (earlier < copies) numbers[indexOf(earlier)] = displaced;
    numbers[indexOf(chosen)] = number;
    return earlier < copies ? 0 : displaced;
  }

  /** The rising positions of the rows that are unmatched, or are matched to a stored row numbered `from` or higher. */
  positionsSince(from = Infinity): Int32Array {
    const { numbers } = this;
    const positions = new IntList();
    for (let row = 0; row < numbers.length; row++)
      if (numbers[row] === 0 || numbers[row]! >= from) positions.push(row + 1);
    return positions.toArray();
  }

  /** The sum of the digests of the rows at some positions. */
  sumAt(positions: Int32Array): bigint {
    const words = this.words.items;
    const picked = new Int32Array(WORDS * positions.length);
    for (let at = 0; at < picked.length; at++) picked[at] = words[WORDS * (positions[at >> 2]! - 1) + (at & 3)]!;
    return sumOfBlocks(viewOf(picked));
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
