import { viewOf } from '../rows/bytes.js';
import { IntList } from '../rows/int-list.js';
import { Interner } from '../rows/interner.js';
import { pilesFor, RecordPiles } from './record-piles.js';

/** By kind. */
export interface Guesses {
  ciphertexts: Int32Array;
  /** The most of those ciphertexts that one plaintext owns, and the most real cells. */
  mostOwned: Int32Array;
  mostCells: Int32Array;
}

/** A record is a plaintext's digest, and then these. */
const [KIND, CELLS, RECORD_WORDS] = [2, 3, 4];

/** Finds the attacker's best answer for each *kind*: ciphertexts that it cannot tell apart. */
export class GuessTally {
  private readonly guesses: Guesses;
  private readonly piles: RecordPiles;
  private readonly record = new Int32Array(RECORD_WORDS);

  constructor(kindCount: number, expectedCiphertexts: number) {
    const byKind = (): Int32Array => new Int32Array(kindCount);
    this.guesses = { ciphertexts: byKind(), mostOwned: byKind(), mostCells: byKind() };
    this.piles = new RecordPiles(pilesFor(expectedCiphertexts));
  }

  /** Counts a ciphertext, whose plaintext's digest is `words` from `at` on. */
  add(kind: number, realRows: number, words: Int32Array, at: number): void {
    const { record, piles } = this;
    this.guesses.ciphertexts[kind]!++;
    if (realRows === 0) return;
    record[0] = words[at]!;
    record[1] = words[at + 1]!;
    record[KIND] = kind;
    record[CELLS] = realRows;
    piles.add((record[0] >>> 1) % piles.pileCount, record);
  }

  /** `seeValues` is given the number of real cells of each plaintext, some plaintexts at a time. */
  finish(seeValues?: (cells: Int32Array) => void): Guesses {
    for (let pile = 0; pile < this.piles.pileCount; pile++) {
      const valueCells = this.countPile(pile);
      seeValues?.(valueCells);
    }
    return this.guesses;
  }

  close(): void {
    this.piles.close();
  }

  /** A pile holds all the records of its plaintexts. */
  private countPile(pile: number): Int32Array {
    const { mostOwned, mostCells } = this.guesses;
    const [values, pairs] = [new Interner(), new Interner()];
    const valueCells = new IntList();
    /** By pair of a plaintext and a kind. */
    const [valueOf, owned, cells] = [new IntList(), new IntList(), new IntList()];
    for (const words of this.piles.read(pile)) {
      const view = viewOf(words);
      for (let at = 0; at < words.length; at += RECORD_WORDS) {
        const pair = pairs.intern(view, 4 * at, 4 * (at + CELLS));
        if (pair === owned.length) {
          const value = values.intern(view, 4 * at, 4 * (at + KIND), words[at + 1]);
          if (value === valueCells.length) valueCells.push(0);
          valueOf.push(value);
          owned.push(0);
          cells.push(0);
        }
        const kind = words[at + KIND]!;
        valueCells.items[valueOf.items[pair]!]! += words[at + CELLS]!;
        mostOwned[kind] = Math.max(mostOwned[kind]!, ++owned.items[pair]!);
        mostCells[kind] = Math.max(mostCells[kind]!, (cells.items[pair]! += words[at + CELLS]!));
      }
    }
    return valueCells.toArray();
  }
}
