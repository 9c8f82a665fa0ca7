import { indexesByKey, listAt } from '../rows/int-list.js';

/** How many distinct values occur each number of times, rising by frequency. */
export type Histogram = { frequency: number; values: number }[];

export interface GameResult {
  histogram: Histogram;
  /** The best chance of naming a ciphertext's plaintext, at the frequency that is easiest to guess. */
  bestGuess: number;
  /** The same for the ciphertexts that occur once, and for those that repeat. */
  onceGuess: number;
  repeatedGuess: number;
  /** The share of the source's cells that the best guess at every frequency gets right. */
  recovered: number;
}

export const NO_PLAINTEXT = -1;

export function countByCode(codes: Int32Array, codeCount: number): Int32Array {
  const counts = new Int32Array(codeCount);
  for (const code of codes) counts[code]!++;
  return counts;
}

export function histogramOf(frequencies: Iterable<number>): Histogram {
  const values = new Map<number, number>();
  for (const frequency of frequencies) if (frequency > 0) values.set(frequency, (values.get(frequency) ?? 0) + 1);
  return Array.from(values, ([frequency, count]) => ({ frequency, values: count })).sort(
    (a, b) => a.frequency - b.frequency,
  );
}

export interface Ciphertexts {
  /** By distinct ciphertext: how often it occurs, its plaintext's code, and how many of its rows are real. */
  frequencies: Int32Array;
  plaintexts: Int32Array;
  realRows: Int32Array;
}

/** The paper's game, against an attacker who knows for each frequency which plaintext is the best answer. */
export function playFrequencyGame({ frequencies, plaintexts, realRows }: Ciphertexts): GameResult {
  const histogram = histogramOf(frequencies);
  const bucketOf = new Map(histogram.map(({ frequency }, bucket) => [frequency, bucket]));
  const buckets = indexesByKey(
    frequencies.map((frequency) => bucketOf.get(frequency)!),
    histogram.length,
  );
  const plaintextCount = plaintexts.reduce((most, code) => Math.max(most, code + 1), 0);
  const [owned, ownedRows] = [new Int32Array(plaintextCount), new Int32Array(plaintextCount)];
  const result = { histogram, bestGuess: 0, onceGuess: 0, repeatedGuess: 0, recovered: 0 };

  histogram.forEach(({ frequency, values }, bucket) => {
    const real = listAt(buckets, bucket).filter((ciphertext) => plaintexts[ciphertext] !== NO_PLAINTEXT);
    let [most, mostRows] = [0, 0];
    for (const ciphertext of real) {
      most = Math.max(most, ++owned[plaintexts[ciphertext]!]!);
      mostRows = Math.max(mostRows, (ownedRows[plaintexts[ciphertext]!]! += realRows[ciphertext]!));
    }
    for (const ciphertext of real) owned[plaintexts[ciphertext]!] = ownedRows[plaintexts[ciphertext]!] = 0;
    const kind = frequency === 1 ? 'onceGuess' : 'repeatedGuess';
    result[kind] = Math.max(result[kind], most / values);
    result.recovered += mostRows;
  });
  const sourceRows = realRows.reduce((sum, rows) => sum + rows, 0);
  return {
    ...result,
    bestGuess: Math.max(result.onceGuess, result.repeatedGuess),
    recovered: result.recovered / Math.max(1, sourceRows),
  };
}

/** The same game against deterministic encryption, where each value has one ciphertext. */
export function playDeterministic(valueCounts: Int32Array): GameResult {
  const frequencies = valueCounts.filter((count) => count > 0);
  return playFrequencyGame({ frequencies, plaintexts: frequencies.map((_, code) => code), realRows: frequencies });
}
