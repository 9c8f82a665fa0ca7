// A delta numbers its rows after all earlier ones, so row numbers tell roughly when each row came. This game measures
// what that tells of each column.
import { hashBytes } from '../rows/bytes.js';
import type { RowBatch } from '../rows/row-batch.js';
import { RecordPiles } from './record-piles.js';

/** A pile has the cells of one column in so many consecutive row numbers. */
const PILE_NUMBERS = 2 ** 20;
const WINDOW_ROWS = 64;

/** It sorts the hashes. */
function commonest(hashes: Int32Array): number {
  hashes.sort();
  let [best, most] = [hashes[0]!, 0];
  for (let start = 0, end = 1; start < hashes.length; end++) {
    if (hashes[end] === hashes[start]) continue;
    if (end - start > most) [best, most] = [hashes[start]!, end - start];
    start = end;
  }
  return best;
}

/**
 * The attacker goes through the real rows by number, and knows the values of those that it has passed. It guesses the
 * value of the row before, which suits small deltas, or the commonest of the 64 before, which suits mixed ones. No guess
 * sees the cell that it is for, so shuffled rows give no more than the blind guess, however small the deltas were.
 */
export class RowNumberGame {
  private readonly partCount: number;
  private readonly piles: RecordPiles;

  /** Every row's number is below `nextNumber`. */
  constructor(
    columnCount: number,
    private readonly nextNumber: number,
  ) {
    this.partCount = Math.max(1, Math.ceil(nextNumber / PILE_NUMBERS));
    this.piles = new RecordPiles(columnCount * this.partCount);
  }

  /** Takes stored rows in any order, as `openRows` found them. */
  add({ rowCount, columnCount, view, starts, ends }: RowBatch, numbers: Float64Array, marks: Int32Array): void {
    const record = new Int32Array(2);
    for (let row = 0; row < rowCount; row++) {
      if (marks[row]! < 0) continue;
      const part = Math.floor(numbers[row]! / PILE_NUMBERS);
      record[0] = numbers[row]! % PILE_NUMBERS;
      for (let column = 0, cell = row * columnCount; column < columnCount; column++, cell++) {
        record[1] = hashBytes(view, starts[cell]!, ends[cell]!);
        this.piles.add(column * this.partCount + part, record);
      }
    }
  }

  /** How many of the column's real cells the better of the two ways gets right. */
  play(column: number): number {
    const window = new Int32Array(WINDOW_ROWS);
    let [seen, byPrevious, byWindow] = [0, 0, 0];
    let [previous, usual]: (number | undefined)[] = [];
    for (let part = 0; part < this.partCount; part++) {
      for (const hash of this.byNumber(column * this.partCount + part)) {
        if (hash === previous) byPrevious++;
        if (hash === usual) byWindow++;
        window[seen++ % WINDOW_ROWS] = previous = hash;
        if (seen % WINDOW_ROWS === 0) usual = commonest(window);
      }
    }
    return Math.max(byPrevious, byWindow);
  }

  close(): void {
    this.piles.close();
  }

  private byNumber(pile: number): Int32Array {
    const length = Math.min(PILE_NUMBERS, this.nextNumber);
    const [hashes, isReal] = [new Int32Array(length), new Uint8Array(length)];
    for (const words of this.piles.read(pile)) {
      for (let at = 0; at < words.length; at += 2) {
        hashes[words[at]!] = words[at + 1]!;
        isReal[words[at]!] = 1;
      }
    }
    let count = 0;
    for (let number = 0; number < length; number++) if (isReal[number]) hashes[count++] = hashes[number]!;
    return hashes.subarray(0, count);
  }
}

/** Whether the game beats the blind guess by more than luck could: 5 points, and four standard errors. */
export function beatsBlindGuess(recovered: number, blindGuess: number, rows: number): boolean {
  return recovered > blindGuess + Math.max(0.05, 2 / Math.sqrt(rows));
}
