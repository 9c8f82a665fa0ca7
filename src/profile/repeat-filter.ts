import { hashBytes } from '../rows/bytes.js';
import type { RowBatch } from '../rows/row-batch.js';

/** With this many bits for each row, about one lone value in 20 is taken for a repeat. */
const BITS_PER_ROW = 16;

/**
 * Learns in a first pass which of a column's values surely occur once. A second pass then need not keep or look up
 * those, and in a key or a ciphertext they are nearly all.
 */
export class RepeatSurvey {
  private hashes: Int32Array[] = [];
  private rowCount = 0;

  constructor(private readonly column: number) {}

  add({ rowCount, columnCount, view, starts, ends }: RowBatch): void {
    const hashes = new Int32Array(rowCount);
    for (let row = 0, cell = this.column; row < rowCount; row++, cell += columnCount) {
      hashes[row] = hashBytes(view, starts[cell]!, ends[cell]!);
    }
    this.hashes.push(hashes);
    this.rowCount += rowCount;
  }

  finish(): RepeatFilter {
    const words = Math.min(2 ** 26, 2 ** Math.ceil(Math.log2(1 + (this.rowCount * BITS_PER_ROW) / 32)));
    const [seen, repeated] = [new Int32Array(words), new Int32Array(words)];
    for (const hashes of this.hashes) {
      for (let row = 0; row < hashes.length; row++) {
        const word = (hashes[row]! >>> 5) & (words - 1);
        const bit = 1 << hashes[row]!;
        repeated[word]! |= seen[word]! & bit;
        seen[word]! |= bit;
      }
    }
    this.hashes = [];
    return repeated;
  }
}

/** A bit for each hash that was seen more than once. */
export type RepeatFilter = Int32Array;

export function mayRepeat(filter: RepeatFilter, hash: number): number {
  return (filter[(hash >>> 5) & (filter.length - 1)]! >>> hash) & 1;
}
