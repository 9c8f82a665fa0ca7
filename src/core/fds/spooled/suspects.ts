// Narrows a search by the cells' hashes. Equal cells have equal hashes, so a row that is passed over here surely does
// not repeat. Whether a *suspect* does is for its bytes to decide.
import { mixHash } from '../../rows/bytes.js';
import { HashSet } from '../../rows/hash-set.js';
import { IntList } from '../../rows/int-list.js';
import { type HashBlock, mixBlock } from '../../rows/spill/hash-columns.js';
import { type ColumnSet, columnsOf } from '../column-set.js';
import type { SpooledTable } from './spooled-table.js';

export type HashedRows = Pick<SpooledTable, 'hashes' | 'pause'>;

/** Listing more than this would take too much memory. */
export const MOST_SUSPECTS = 1_500_000;

export interface Suspects {
  /** Rising. */
  positions: Int32Array;
  /** The `classHash` of each group of suspects. */
  classHashes: Int32Array;
  /** False if the search stopped at its limit. */
  complete: boolean;
}

/** With this many bits for each row or more, the filter takes fewer than one lone row in `NOISE` for a repeat. */
const FILTER_BITS_PER_ROW = 8;
const NOISE = 32;
const MOST_FILTER_WORDS = 2 ** 28;

/** Visits the blocks of the first `rowLimit` rows, until `visit` returns false. Says whether it never did. */
async function everyBlock(
  table: HashedRows,
  set: ColumnSet,
  rowLimit: number,
  visit: (mixed: Int32Array, block: HashBlock) => boolean,
): Promise<boolean> {
  for (const block of table.hashes.blocks(columnsOf(set), rowLimit)) {
    if (!visit(mixBlock(block), block)) return false;
    await table.pause();
  }
  return true;
}

/** A Bloom filter with three bits in one word. Lists each hash whose bits were all set before. */
function noteSeen(mixed: Int32Array, filter: Int32Array, seenBefore: IntList): void {
  const shift = Math.clz32(filter.length) + 1;
  let count = seenBefore.reserve(mixed.length);
  const { items } = seenBefore;
  for (let row = 0; row < mixed.length; row++) {
    const hash = mixed[row]!;
    const picks = Math.imul(hash ^ (hash >>> 16), 0x2c1b3c6d);
    const bits = (1 << (picks >>> 27)) | (1 << (picks >>> 22)) | (1 << (picks >>> 17));
    const word = filter[hash >>> shift]!;
    filter[hash >>> shift] = word | bits;
    // Without a branch, the processor overlaps the cache misses.
    items[count] = hash;
    count += +((word & bits) === bits);
  }
  seenBefore.length = count;
}

/** The rows that have some wanted hashes. A second hash of the same cells tells most chance meetings apart. */
class Matches {
  readonly positions = new IntList();
  private readonly hashes = new IntList();
  private readonly seconds = new IntList();

  constructor(private readonly wanted: HashSet) {}

  add(mixed: Int32Array, { firstPosition, columns }: HashBlock): void {
    const { wanted } = this;
    for (let row = 0; row < mixed.length; row++) {
      if (!wanted.has(mixed[row]!)) continue;
      let second = 0;
      for (let at = columns.length - 1; at >= 0; at--) second = mixHash(second + 1, columns[at]![row]!);
      this.positions.push(firstPosition + row);
      this.hashes.push(mixed[row]!);
      this.seconds.push(second);
    }
  }

  /** Those that share both hashes with another. */
  repeated(): Omit<Suspects, 'complete'> {
    const [hashes, seconds, count] = [this.hashes.items, this.seconds.items, this.positions.length];
    /** Open addressing: one more than the first match with each pair of hashes. */
    const slots = new Int32Array(2 ** Math.ceil(Math.log2(1.5 * count + 2)));
    const shift = Math.clz32(slots.length) + 1;
    const repeats = new Uint8Array(count);
    const classHashes = new IntList();
    for (let match = 0; match < count; match++) {
      let slot = hashes[match]! >>> shift;
      let first = slots[slot]! - 1;
      while (first >= 0 && (hashes[first] !== hashes[match] || seconds[first] !== seconds[match])) {
        slot = (slot + 1) & (slots.length - 1);
        first = slots[slot]! - 1;
      }
      if (first < 0) slots[slot] = match + 1;
      else {
        if (!repeats[first]) classHashes.push(hashes[match]!);
        repeats[first] = repeats[match] = 1;
      }
    }
    const positions = new IntList();
    for (let match = 0; match < count; match++) if (repeats[match]) positions.push(this.positions.items[match]!);
    return { positions: positions.toArray(), classHashes: classHashes.toArray() };
  }
}

async function matchesOf(
  table: HashedRows,
  set: ColumnSet,
  wanted: Int32Array,
  { limit, rowLimit }: { limit: number; rowLimit: number },
): Promise<{ matches: Matches; complete: boolean }> {
  const matches = new Matches(new HashSet(wanted));
  const complete = await everyBlock(table, set, wanted.length === 0 ? 0 : rowLimit, (mixed, block) => {
    matches.add(mixed, block);
    return matches.positions.length <= limit;
  });
  return { matches, complete };
}

/** Among the first `rowLimit` rows, those that may agree on `set` with another. It may stop from `limit` rows on. */
export async function findSuspects(
  table: HashedRows,
  set: ColumnSet,
  limit: number,
  rowLimit = table.hashes.rowCount,
): Promise<Suspects> {
  const words = 2 ** Math.ceil(Math.log2(2 + (rowLimit * FILTER_BITS_PER_ROW) / 32));
  const filter = new Int32Array(Math.min(MOST_FILTER_WORDS, words));
  const seenBefore = new IntList();
  let rowsSeen = 0;
  const sawAll = await everyBlock(table, set, rowLimit, (mixed) => {
    noteSeen(mixed, filter, seenBefore);
    rowsSeen += mixed.length;
    return seenBefore.length <= limit + rowsSeen / NOISE;
  });
  const bounds = { limit: limit + seenBefore.length, rowLimit: rowsSeen };
  const { matches, complete } = await matchesOf(table, set, seenBefore.toArray(), bounds);
  return { ...matches.repeated(), complete: sawAll && complete };
}

/** The same for the pairs that hold one of the rows at the rising positions `focus`. */
export async function findSuspectsAround(
  table: HashedRows,
  set: ColumnSet,
  limit: number,
  focus: Int32Array,
): Promise<Suspects> {
  const wanted = new Int32Array(focus.length);
  let next = 0;
  for (const { firstPosition, rowCount, columns } of table.hashes.blocks(columnsOf(set))) {
    for (; next < focus.length && focus[next]! < firstPosition + rowCount; next++)
      for (const hashes of columns) wanted[next] = mixHash(wanted[next]!, hashes[focus[next]! - firstPosition]!);
  }
  const bounds = { limit: limit + focus.length, rowLimit: Infinity };
  const { matches, complete } = await matchesOf(table, set, wanted, bounds);
  return { ...matches.repeated(), complete };
}

/** Gives `onRow` the position of each row whose `classHash` on `set` is wanted. */
export async function forEachByHash(
  table: HashedRows,
  set: ColumnSet,
  wanted: Pick<HashSet, 'has'>,
  onRow: (position: number) => void,
): Promise<void> {
  await everyBlock(table, set, Infinity, (mixed, { firstPosition }) => {
    for (let row = 0; row < mixed.length; row++) if (wanted.has(mixed[row]!)) onRow(firstPosition + row);
    return true;
  });
}
