import { sameBytes, viewOf } from './bytes.js';
import { cellAt, type RowBatch } from './row-batch.js';

/** Follows whether a column has one value in all the rows that go by. */
export class ConstantWatch {
  private first?: Buffer;
  private varies = false;

  constructor(private readonly column: number) {}

  /** The one value; undefined if the column varies or has no rows. */
  get value(): Buffer | undefined {
    return this.varies ? undefined : this.first;
  }

  add(batch: RowBatch): void {
    if (this.varies) return;
    const { columnCount, view, starts, ends } = batch;
    const first = viewOf((this.first ??= Buffer.from(cellAt(batch, 0, this.column))));
    const length = first.byteLength;
    for (let cell = this.column; cell < starts.length; cell += columnCount) {
      if (ends[cell]! - starts[cell]! === length && sameBytes(view, starts[cell]!, ends[cell]!, first, 0)) continue;
      this.varies = true;
      return;
    }
  }
}
