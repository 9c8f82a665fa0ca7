// Draws pairs of rows that agree on a column, from the hashes of its cells and in bounded memory.
import { randomInt } from 'node:crypto';
import { hashBytes, viewOf } from '../../rows/bytes.js';
import { HashSet } from '../../rows/hash-set.js';
import { countUpTo } from '../../rows/int-list.js';
import type { HashColumns } from '../../rows/spill/hash-columns.js';

/** The positions of two different rows, from 1. */
export type Pair = [number, number];

export const NULL_HASH = hashBytes(viewOf(Buffer.from('\\N')), 0, 2);

/** How many rows are tried for a repeated value: a few at first, and more for a column in which repeats are rare. */
const [FEW_CANDIDATES, MANY_CANDIDATES] = [2 ** 13, 2 ** 19];

/** Two different numbers below `count`. */
export function twoOf(count: number): [number, number] {
  const [first, other] = [randomInt(count), randomInt(count - 1)];
  return [first, other < first ? other : other + 1];
}

/** A column's hashes at some positions, which are in rising order. */
export function hashesAt(hashes: HashColumns, column: number, positions: Int32Array): Int32Array {
  const picked = new Int32Array(positions.length);
  let at = 0;
  for (const { firstPosition, rowCount, columns } of hashes.blocks([column])) {
    const block = columns[0]!;
    for (; at < positions.length && positions[at]! < firstPosition + rowCount; at++)
      picked[at] = block[positions[at]! - firstPosition]!;
  }
  return picked;
}

/** For each of the `wanted` hashes, how many of the column's rows have it. */
function countRows(hashes: HashColumns, column: number, wanted: Int32Array): Int32Array {
  const shift = 32 - Math.ceil(Math.log2(2 * wanted.length + 2));
  // Pairs of a hash and one more than its count, so that 0 marks a free slot.
  const slots = new Int32Array(2 * 2 ** (32 - shift));
  const countAt = (hash: number): number => {
    let slot = 2 * (Math.imul(hash, 0x9e3779b1) >>> shift);
    while (slots[slot + 1] !== 0 && slots[slot] !== hash) slot = (slot + 2) & (slots.length - 1);
    return slot + 1;
  };
  for (const hash of wanted) {
    const at = countAt(hash);
    slots[at - 1] = hash;
    slots[at] = 1;
  }
  for (const { rowCount, columns } of hashes.blocks([column])) {
    const block = columns[0]!;
    for (let row = 0; row < rowCount; row++) {
      const at = countAt(block[row]!);
      if (slots[at] !== 0) slots[at]!++;
    }
  }
  return wanted.map((hash) => slots[countAt(hash)]! - 1);
}

/** The rows whose hash is not that of NULL and is repeated, among some rows taken at random. */
interface Repeats {
  /** By row: its hash, and the size of its class. */
  hashes: Int32Array;
  sizes: Int32Array;
}

/** Where the rows of a pair are to be written, by their ranks within their class. */
interface WantedRanks {
  seen: number;
  places: Map<number, { pair: Pair; side: number }[]>;
}

export class PairDrawer {
  private readonly candidates = new Map<number, Int32Array>();

  constructor(private readonly hashes: HashColumns) {}

  /**
   * Each pair is a row at random among those whose hash is repeated and not NULL's, and then another of its class.
   * Where repeats are rare, many are collisions of hashes, so `spare` times as many pairs are drawn.
   */
  draw(column: number, count: number, spare: number): Pair[] {
    const few = this.repeats(column, FEW_CANDIDATES);
    if (few.hashes.length >= FEW_CANDIDATES / 4) return this.pairsAmong(column, few, count);
    const repeats = this.hashes.rowCount > FEW_CANDIDATES ? this.repeats(column, MANY_CANDIDATES) : few;
    return repeats.hashes.length === 0 ? [] : this.pairsAmong(column, repeats, spare * count);
  }

  private repeats(column: number, candidates: number): Repeats {
    const hashes = hashesAt(this.hashes, column, this.candidatePositions(candidates));
    const sizes = countRows(this.hashes, column, hashes);
    const isRepeat = (_: number, at: number): boolean => sizes[at]! > 1 && hashes[at] !== NULL_HASH;
    return { hashes: hashes.filter(isRepeat), sizes: sizes.filter(isRepeat) };
  }

  private candidatePositions(count: number): Int32Array {
    const { rowCount } = this.hashes;
    const positions =
      this.candidates.get(count) ??
      (rowCount <= count ? countUpTo(rowCount, 1) : new Int32Array(count).map(() => 1 + randomInt(rowCount)).sort());
    this.candidates.set(count, positions);
    return positions;
  }

  private pairsAmong(column: number, { hashes, sizes }: Repeats, count: number): Pair[] {
    const classes = new Map<number, WantedRanks>();
    const pairs = Array.from({ length: count }, () => {
      const pair: Pair = [0, 0];
      const row = randomInt(hashes.length);
      const wanted: WantedRanks = classes.get(hashes[row]!) ?? { seen: 0, places: new Map() };
      classes.set(hashes[row]!, wanted);
      twoOf(sizes[row]!).forEach((rank, side) => {
        const places = wanted.places.get(rank) ?? [];
        places.push({ pair, side });
        wanted.places.set(rank, places);
      });
      return pair;
    });
    const guard = new HashSet(Int32Array.from(classes.keys()));
    for (const { firstPosition, rowCount, columns } of this.hashes.blocks([column])) {
      const block = columns[0]!;
      for (let row = 0; row < rowCount; row++) {
        const wanted = guard.has(block[row]!) ? classes.get(block[row]!) : undefined;
        const places = wanted?.places.get(wanted.seen++);
        if (places) for (const { pair, side } of places) pair[side] = firstPosition + row;
      }
    }
    return pairs;
  }
}
