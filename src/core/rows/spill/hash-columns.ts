import { bufferOf, wordsOf } from '../bytes.js';
import { countUpTo, IntList } from '../int-list.js';
import type { NumberSet } from '../number-set.js';
import { inWorkspace } from '../workspace.js';
import { type Chunk, ChunkStore } from './chunk-store.js';

const BLOCK_ROWS = 2 ** 15;

/** The hashes of consecutive rows in some columns. */
export interface HashBlock {
  firstPosition: number;
  rowCount: number;
  columns: Int32Array[];
}

/**
 * `hashBytes` of every cell, column by column, so that a question about a few columns reads 4 bytes of each and parses
 * nothing. Past `heldBytes` they go to an encrypted scratch file.
 */
export class HashColumns {
  rowCount = 0;
  private readonly store: ChunkStore;
  private readonly stored: { rowCount: number; chunks: Chunk[] }[] = [];
  private readonly latest: IntList[];

  constructor(columnCount: number, heldBytes: number) {
    this.store = new ChunkStore(heldBytes);
    this.latest = Array.from({ length: columnCount }, () => new IntList());
  }

  /** Takes the next rows' `hashColumns`. */
  add(hashes: Int32Array[]): void {
    const { latest } = this;
    latest.forEach((list, column) => {
      const at = list.reserve(hashes[column]!.length);
      list.items.set(hashes[column]!, at);
    });
    this.rowCount += hashes[0]!.length;
    const rowCount = latest[0]!.length;
    if (rowCount < BLOCK_ROWS) return;
    this.stored.push({ rowCount, chunks: latest.map((list) => this.store.put(bufferOf(list.toArray()))) });
    for (const list of latest) list.length = 0;
  }

  /** The first `rowLimit` rows. */
  *blocks(columns: readonly number[], rowLimit = this.rowCount): Generator<HashBlock> {
    const end = Math.min(rowLimit, this.rowCount);
    for (let done = 0, index = 0; done < end; index++) {
      const block = this.stored[index];
      const rowCount = Math.min(block?.rowCount ?? Infinity, end - done);
      const read = (column: number): Int32Array =>
        block ? wordsOf(this.store.get(block.chunks[column]!)) : this.latest[column]!.items;
      yield { firstPosition: done + 1, rowCount, columns: columns.map((column) => read(column).subarray(0, rowCount)) };
      done += rowCount;
    }
  }

  close(): void {
    this.store.close();
  }
}

/** The block's columns, cut down to the marked rows. */
export function markedIn({ firstPosition, rowCount, columns }: HashBlock, marks: NumberSet): Int32Array[] {
  const rows = marks.placesIn(countUpTo(rowCount, firstPosition));
  return columns.map((hashes) => {
    const picked = new Int32Array(rows.length);
    for (let at = 0; at < rows.length; at++) picked[at] = hashes[rows[at]!]!;
    return picked;
  });
}

let reused = new Int32Array();

/** Each row's hashes mixed into one, as `classHash` does. The next call overwrites the result. */
export function mixBlock({ rowCount, columns }: HashBlock): Int32Array {
  if (reused.length < rowCount) reused = new Int32Array(rowCount);
  const mixed = reused.subarray(0, rowCount);
  inWorkspace((space) => {
    const [sums, next] = [space.reserve(4 * rowCount), space.reserve(4 * rowCount)];
    space.peek(sums, 4 * rowCount).fill(0);
    for (const hashes of columns) {
      space.write(next, hashes);
      space.kernels.mixHashes(sums, next, rowCount);
    }
    mixed.set(wordsOf(space.peek(sums, 4 * rowCount)));
  });
  return mixed;
}
