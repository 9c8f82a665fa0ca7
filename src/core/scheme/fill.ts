import { crowdFor } from './settings.js';
import { slotOf, type ValueCounts } from './value-counts.js';

/** Step 5 for one column: follows which cells stop occurring once, and says how many fresh ones must make up for it. */
export class SingleCells {
  private repeatedCells = 0;
  private readonly leftAtMost: Int32Array;

  constructor(
    private readonly counts: ValueCounts,
    private readonly sourceRows: number,
  ) {
    this.leftAtMost = counts.atMost.slice();
  }

  /** Real rows with this value now carry a piece's ciphertext. */
  take(valueHash: number, rows: number): void {
    this.leftAtMost[slotOf(valueHash)]! -= rows;
  }

  /** Cells of real or added rows that share a ciphertext. */
  repeat(cells: number): void {
    this.repeatedCells += cells;
  }

  fillerNeeded(addedRows: number, alpha: number): number {
    const { sourceRows, counts } = this;
    const commonest = Math.max(...this.leftAtMost);
    const toMatchBlindGuess =
      counts.topAtLeast > 0 ? Math.ceil((commonest * sourceRows) / counts.topAtLeast) : Infinity;
    // With as many single cells as the source has rows, no value's share can have grown.
    const enough = Math.min(sourceRows, crowdFor(commonest, alpha), toMatchBlindGuess);
    return Math.max(0, enough - (sourceRows + addedRows - this.repeatedCells));
  }
}
