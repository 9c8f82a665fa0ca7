/** With this many bits for each row, about one lone value in 20 is taken for a repeat. */
const BITS_PER_ROW = 16;

/**
 * Learns in a first pass which of a column's values surely occur once. A second pass then need not keep or look up
 * those, and in a key or a ciphertext they are nearly all.
 */
export class RepeatSurvey {
  private hashes: Int32Array[] = [];
  private rowCount = 0;

  /** Keeps `hashes`, which are those of some more rows. */
  add(hashes: Int32Array): void {
    this.hashes.push(hashes);
    this.rowCount += hashes.length;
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

export const ANY_MAY_REPEAT: RepeatFilter = Int32Array.of(-1);

export function mayRepeat(filter: RepeatFilter, hash: number): number {
  return (filter[(hash >>> 5) & (filter.length - 1)]! >>> hash) & 1;
}
