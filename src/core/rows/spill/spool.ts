import { refused } from '../../errors.js';
import { formatBytes, LIMITS } from '../../limits.js';
import { bufferOf, ByteList, viewOf, wordsOf } from '../bytes.js';
import { gather } from '../gather.js';
import { indexesByKey, IntList } from '../int-list.js';
import { isLongBatch } from '../workspace.js';
import { Bucket } from './bucket.js';
import { type Chunk, ChunkStore } from './chunk-store.js';

export const BUCKETS = 256;
const CHUNK_BYTES = 64 * 1024;
const SELECTION_BYTES = 256 * 1024;

/** Some rows, in the order in which they were added to their bucket. They fill the view. */
export interface SpooledRows {
  rowCount: number;
  view: DataView;
  /** Row `i` runs from `starts[i]` up to `starts[i + 1]`. */
  starts: Int32Array;
  /** Each row's place in the source, from 1. */
  positions: Int32Array;
}

/** Line `i` begins at `starts[i]`, and has its newline at `ends[i]`. */
export interface Lines {
  view: DataView;
  starts: Int32Array;
  ends: Int32Array;
}

interface Portion {
  rows: Chunk;
  entries: Chunk;
  /** It is one row, which passes a chunk's size. */
  isLong?: boolean;
}

class Pile {
  rowCount = 0;
  /** Of the rows that are not long. */
  byteCount = 0;
  rows = new ByteList();
  /** The length and position of each of `rows`. */
  readonly entries = new IntList();
  readonly spilled: Portion[] = [];
}

function rowsOf(bytes: Buffer, entries: Int32Array): SpooledRows {
  const rowCount = entries.length >> 1;
  const starts = new Int32Array(rowCount + 1);
  const positions = new Int32Array(rowCount);
  for (let row = 0; row < rowCount; row++) {
    starts[row + 1] = starts[row]! + entries[2 * row]!;
    positions[row] = entries[2 * row + 1]!;
  }
  return { rowCount, view: viewOf(bytes), starts, positions };
}

function hasLongLine(starts: Int32Array, ends: Int32Array): boolean {
  for (let row = 0; row < starts.length; row++) if (ends[row]! - starts[row]! >= CHUNK_BYTES) return true;
  return false;
}

/**
 * Holds a table's rows in 256 buckets, so that they can be shuffled or sorted a bucket at a time.
 * Past `heldBytes`, a bucket's rows go to an encrypted scratch file as soon as they fill a chunk.
 */
export class Spool {
  rowCount = 0;
  /** A bucket has no pile until it has a row. */
  private readonly piles = new Array<Pile | undefined>(BUCKETS).fill(undefined);
  private readonly store: ChunkStore;

  /** `bucketBytes` bounds what `bucket` would have to hold. */
  constructor(
    heldBytes = 0,
    private readonly bucketBytes: number = LIMITS.shuffleBucketBytes,
  ) {
    this.store = new ChunkStore(heldBytes);
  }

  add(bucket: number, position: number, view: DataView, start: number, end: number): void {
    const pile = this.pileWithRoom(bucket, end - start);
    if (end - start > CHUNK_BYTES) {
      const [rows, entries] = [bufferOf(view).subarray(start, end), bufferOf(Int32Array.of(end - start, position))];
      pile.spilled.push({ rows: this.store.put(rows), entries, isLong: true });
      this.count(pile, 1, 0);
      return;
    }
    pile.rows.append(view, start, end);
    pile.entries.push(end - start);
    pile.entries.push(position);
    this.count(pile, 1, end - start);
  }

  /** Adds many rows at once, each with its bucket and position. */
  addLines({ view, starts, ends }: Lines, buckets: ArrayLike<number>, positions: Int32Array): void {
    if (isLongBatch(view.byteLength) || hasLongLine(starts, ends)) {
      starts.forEach((start, row) => this.add(buckets[row]!, positions[row]!, view, start, ends[row]! + 1));
      return;
    }
    const byBucket = indexesByKey(buckets, BUCKETS);
    const { bytes, starts: bounds } = gather(view, starts, ends, byBucket.items, 1);
    for (let bucket = 0; bucket < BUCKETS; bucket++) {
      const first = byBucket.starts[bucket]!;
      const end = byBucket.starts[bucket + 1]!;
      if (first === end) continue;
      const size = bounds[end]! - bounds[first]!;
      const pile = this.pileWithRoom(bucket, size);
      pile.rows.appendBytes(bytes.subarray(bounds[first], bounds[end]));
      let entry = pile.entries.reserve(2 * (end - first));
      const { items } = pile.entries;
      for (let at = first; at < end; at++) {
        items[entry++] = bounds[at + 1]! - bounds[at]!;
        items[entry++] = positions[byBucket.items[at]!]!;
      }
      this.count(pile, end - first, size);
    }
  }

  /** Every row, bucket after bucket, in chunks of whole rows. A row's *index* is its place in this order. */
  *chunks(): Generator<Buffer> {
    let held: Buffer[] = [];
    let heldBytes = 0;
    const joined = (): Buffer => (held.length === 1 ? held[0]! : Buffer.concat(held));
    for (const { rows, isLong } of this.stored(this.piles)) {
      if (isLong && heldBytes > 0) {
        yield joined();
        [held, heldBytes] = [[], 0];
      }
      held.push(this.store.get(rows));
      if ((heldBytes += rows.length) < CHUNK_BYTES / 2) continue;
      yield joined();
      [held, heldBytes] = [[], 0];
    }
    if (heldBytes > 0) yield joined();
  }

  /** The rows that `wanted` picks, in that same order, with their indexes. A chunk that has none is not read. */
  *select(wanted: (position: number, index: number) => boolean): Generator<SpooledRows & { indexes: Int32Array }> {
    let [bytes, entries, indexes] = [new ByteList(), new IntList(), new IntList()];
    const take = (): SpooledRows & { indexes: Int32Array } => {
      const taken = { ...rowsOf(bytes.bytes(), entries.toArray()), indexes: indexes.toArray() };
      [bytes, entries, indexes] = [new ByteList(SELECTION_BYTES + CHUNK_BYTES), new IntList(), new IntList()];
      return taken;
    };
    let index = 0;
    for (const chunk of this.stored(this.piles)) {
      const own = wordsOf(this.store.get(chunk.entries));
      if (chunk.isLong) {
        if (!wanted(own[1]!, index++)) continue;
        if (indexes.length > 0) yield take();
        yield { ...rowsOf(this.store.get(chunk.rows), own), indexes: Int32Array.of(index - 1) };
        continue;
      }
      let view: DataView | undefined;
      for (let entry = 0, at = 0; entry < own.length; at += own[entry]!, entry += 2, index++) {
        if (!wanted(own[entry + 1]!, index)) continue;
        bytes.append((view ??= viewOf(this.store.get(chunk.rows))), at, at + own[entry]!);
        entries.push(own[entry]!);
        entries.push(own[entry + 1]!);
        indexes.push(index);
      }
      if (bytes.length >= SELECTION_BYTES) yield take();
    }
    if (indexes.length > 0) yield take();
  }

  /** One bucket's rows, a chunk at a time. */
  *portions(bucket: number): Generator<SpooledRows> {
    for (const { rows, entries } of this.stored([this.piles[bucket]]))
      yield rowsOf(this.store.get(rows), wordsOf(this.store.get(entries)));
  }

  /** The memory that `bucket` takes. */
  heldBytesOf(bucket: number): number {
    return this.piles[bucket]?.byteCount ?? 0;
  }

  /** One bucket's rows, to be put in any order. */
  bucket(index: number): Bucket {
    const pile = this.piles[index];
    const bytes = Buffer.allocUnsafeSlow(pile?.byteCount ?? 0);
    const entries = new Int32Array(2 * (pile?.rowCount ?? 0));
    const longRows = new Map<number, () => Buffer>();
    let [byte, word] = [0, 0];
    for (const chunk of this.stored([pile])) {
      entries.set(wordsOf(this.store.get(chunk.entries)), word);
      if (chunk.isLong) {
        longRows.set(word >> 1, () => this.store.get(chunk.rows));
        entries[word] = 0;
      } else byte += this.store.get(chunk.rows).copy(bytes, byte);
      word += chunk.entries.length >> 2;
    }
    const { view, starts, positions } = rowsOf(bytes, entries);
    return new Bucket(view, starts, positions, longRows);
  }

  close(): void {
    this.store.close();
  }

  private *stored(piles: (Pile | undefined)[]): Generator<Portion> {
    for (const pile of piles) {
      if (!pile) continue;
      yield* pile.spilled;
      if (pile.entries.length > 0) yield { rows: pile.rows.bytes(), entries: bufferOf(pile.entries.toArray()) };
    }
  }

  private pileWithRoom(bucket: number, byteCount: number): Pile {
    const pile = (this.piles[bucket] ??= new Pile());
    if (pile.entries.length > 0 && pile.rows.length + byteCount > CHUNK_BYTES) this.spill(pile);
    return pile;
  }

  private count(pile: Pile, rowCount: number, byteCount: number): void {
    pile.byteCount += byteCount;
    pile.rowCount += rowCount;
    this.rowCount += rowCount;
    if (byteCount <= CHUNK_BYTES) return;
    this.spill(pile);
    pile.rows = new ByteList();
  }

  private spill(pile: Pile): void {
    if (pile.byteCount > this.bucketBytes || this.rowCount > LIMITS.rows) {
      const problem = `The table passes ${formatBytes(BUCKETS * LIMITS.shuffleBucketBytes)} of text or ${LIMITS.rows} rows.`;
      throw refused('TABLE_TOO_LARGE', problem, 'Encrypt it in parts, with --where and --as.');
    }
    const entries = bufferOf(pile.entries.toArray());
    pile.spilled.push({ rows: this.store.put(pile.rows.bytes()), entries: this.store.put(entries) });
    pile.rows.length = pile.entries.length = 0;
  }
}
