import type { Ciphertexts } from './cell-log.js';
import { GuessTally } from './guess-tally.js';

/** How many distinct values occur each number of times, rising by frequency. */
export type Histogram = { frequency: number; values: number }[];

/** The best chance of naming a ciphertext's plaintext, and how many real cells the best answers get right. */
export interface Score {
  guess: number;
  cells: number;
}

export interface FrequencyResult {
  plain: Histogram;
  stored: Histogram;
  /** Among the ciphertexts that occur once, and among those that repeat. */
  once: Score;
  repeated: Score;
}

export function countByCode(codes: Int32Array, codeCount: number): Int32Array {
  const counts = new Int32Array(codeCount);
  for (const code of codes) counts[code]!++;
  return counts;
}

function countFrequencies(values: Map<number, number>, frequencies: Int32Array): Map<number, number> {
  for (const frequency of frequencies) if (frequency > 0) values.set(frequency, (values.get(frequency) ?? 0) + 1);
  return values;
}

function rising(values: Iterable<[number, number]>): Histogram {
  return Array.from(values, ([frequency, count]) => ({ frequency, values: count })).sort(
    (a, b) => a.frequency - b.frequency,
  );
}

export function histogramOf(frequencies: Int32Array): Histogram {
  return rising(countFrequencies(new Map(), frequencies));
}

/** The paper's game on one column, against an attacker who knows for each frequency which plaintext is the best answer. */
export class FrequencyGame {
  /** By frequency. */
  private readonly kinds = new Map<number, number>();
  private readonly tally: GuessTally;

  constructor(rowCount: number) {
    // It takes n (n + 1) / 2 rows to have n distinct frequencies.
    this.tally = new GuessTally(Math.ceil(Math.sqrt(2 * rowCount)), rowCount);
  }

  add({ rows: { starts }, realRows, plaintexts }: Ciphertexts): void {
    const { kinds, tally } = this;
    for (let index = 0; index < realRows.length; index++) {
      const frequency = starts[index + 1]! - starts[index]!;
      const kind = kinds.get(frequency) ?? kinds.set(frequency, kinds.size).size - 1;
      tally.add(kind, realRows[index]!, plaintexts, 2 * index);
    }
  }

  finish(): FrequencyResult {
    const plain = new Map<number, number>();
    const { ciphertexts, mostOwned, mostCells } = this.tally.finish((cells) => countFrequencies(plain, cells));
    const scores = { once: { guess: 0, cells: 0 }, repeated: { guess: 0, cells: 0 } };
    for (const [frequency, kind] of this.kinds) {
      const score = frequency === 1 ? scores.once : scores.repeated;
      score.guess = Math.max(score.guess, mostOwned[kind]! / ciphertexts[kind]!);
      score.cells += mostCells[kind]!;
    }
    const stored = rising(Array.from(this.kinds, ([frequency, kind]) => [frequency, ciphertexts[kind]!]));
    return { plain: rising(plain), stored, ...scores };
  }

  close(): void {
    this.tally.close();
  }
}

/** The same game against deterministic encryption, where each value has one ciphertext. */
export function playDeterministic(plain: Histogram): Score {
  return {
    guess: plain.reduce((best, { values }) => Math.max(best, 1 / values), 0),
    cells: plain.reduce((sum, { frequency }) => sum + frequency, 0),
  };
}
