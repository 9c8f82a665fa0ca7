/** With this many bits for each row, about one lone value in 20 is taken for a repeat. */
const BITS_PER_ROW = 16;

function noteHashes(hashes: Int32Array, pairs: Int32Array): void {
  const mask = pairs.length - 2;
  for (let row = 0; row < hashes.length; row++) {
    const at = (hashes[row]! >>> 4) & mask;
    const bit = 1 << hashes[row]!;
    pairs[at + 1]! |= pairs[at]! & bit;
    pairs[at]! |= bit;
  }
}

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
    // Each word of the hashes that were seen lies beside that of the repeated ones, in one cache line.
    const pairs = new Int32Array(2 * words);
    for (const hashes of this.hashes) noteHashes(hashes, pairs);
    const repeated = new Int32Array(words);
    for (let word = 0; word < words; word++) repeated[word] = pairs[2 * word + 1]!;
    this.hashes = [];
    return repeated;
  }
}

/** A bit for each hash that was seen more than once. */
export type RepeatFilter = Int32Array;

export const ANY_MAY_REPEAT: RepeatFilter = Int32Array.of(-1);

/** Gives each cell that surely occurs once a negative code of its own, and the others 0. Returns the new `loneCells`. */
export function codeLoneCells(filter: RepeatFilter, hashes: Int32Array, codes: Int32Array, loneCells: number): number {
  const mask = filter.length - 1;
  // Without a branch, the processor overlaps the cache misses.
  for (let row = 0; row < hashes.length; row++) {
    const isLone = ~(filter[(hashes[row]! >>> 5) & mask]! >>> hashes[row]!) & 1;
    loneCells += isLone;
    codes[row] = (0 - loneCells) & (0 - isLone);
  }
  return loneCells;
}
