import { refused } from '../errors.js';
import { formatBytes, LIMITS } from '../limits.js';
import { bufferOf, ByteList, viewOf } from './bytes.js';
import { type Chunk, ChunkStore } from './chunk-store.js';

export const BUCKETS = 256;
const CHUNK_BYTES = 64 * 1024;

/** One bucket's rows, in the order in which they were added. */
export interface Bucket {
  rowCount: number;
  view: DataView;
  /** Row `i` runs from `starts[i]` up to `starts[i + 1]`. */
  starts: Int32Array;
  /** Each row's place in the source, from 1. */
  positions: Int32Array;
}

class Pile {
  rowCount = 0;
  byteCount = 0;
  rows = new ByteList();
  /** The length and position of each of `rows`. */
  readonly index = new ByteList();
  readonly spilled: { rows: Chunk; index: Chunk }[] = [];
}

/**
 * Holds a table's rows in 256 buckets, so that they can be shuffled or sorted a bucket at a time.
 * Past `heldBytes`, a bucket's rows go to an encrypted scratch file as soon as they fill a chunk.
 */
export class Spool {
  rowCount = 0;
  private readonly piles = Array.from({ length: BUCKETS }, () => new Pile());
  private readonly store: ChunkStore;

  constructor(heldBytes = 0) {
    this.store = new ChunkStore(heldBytes);
  }

  add(bucket: number, position: number, view: DataView, start: number, end: number): void {
    const pile = this.piles[bucket]!;
    if (pile.rows.length > 0 && pile.rows.length + end - start > CHUNK_BYTES) this.spill(pile);
    pile.rows.append(view, start, end);
    const entry = pile.index.reserve(8);
    pile.index.view.setInt32(entry, end - start);
    pile.index.view.setInt32(entry + 4, position);
    pile.byteCount += end - start;
    pile.rowCount++;
    this.rowCount++;
    if (end - start > CHUNK_BYTES) {
      this.spill(pile);
      pile.rows = new ByteList();
    }
  }

  /** Every row, bucket after bucket, in chunks of whole rows. A row's *index* is its place in this order. */
  *chunks(): Generator<Buffer> {
    for (const pile of this.piles) yield* this.rowChunks(pile);
  }

  load(bucket: number): Bucket {
    const pile = this.piles[bucket]!;
    const { rowCount } = pile;
    const index = viewOf(
      Buffer.concat([...pile.spilled.map((chunk) => this.store.get(chunk.index)), pile.index.bytes()]),
    );
    const starts = new Int32Array(rowCount + 1);
    const positions = new Int32Array(rowCount);
    for (let row = 0; row < rowCount; row++) {
      starts[row + 1] = starts[row]! + index.getInt32(8 * row);
      positions[row] = index.getInt32(8 * row + 4);
    }
    const view = viewOf(Buffer.allocUnsafeSlow(pile.byteCount));
    let at = 0;
    for (const chunk of this.rowChunks(pile)) at += chunk.copy(bufferOf(view), at);
    return { rowCount, view, starts, positions };
  }

  close(): void {
    this.store.close();
  }

  private *rowChunks(pile: Pile): Generator<Buffer> {
    for (const chunk of pile.spilled) yield this.store.get(chunk.rows);
    if (pile.rows.length > 0) yield pile.rows.bytes();
  }

  private spill(pile: Pile): void {
    if (pile.byteCount > LIMITS.shuffleBucketBytes || this.rowCount > LIMITS.rows) {
      const problem = `The table passes ${formatBytes(BUCKETS * LIMITS.shuffleBucketBytes)} of text or ${LIMITS.rows} rows.`;
      throw refused('TABLE_TOO_LARGE', problem, 'Encrypt it in parts, with --where and --as.');
    }
    pile.spilled.push({ rows: this.store.put(pile.rows.bytes()), index: this.store.put(pile.index.bytes()) });
    pile.rows.length = pile.index.length = 0;
  }
}
