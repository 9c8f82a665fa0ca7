import { sameBytes, viewOf } from './bytes.js';
import { cellAt, type RowBatch } from './row-batch.js';

/** Follows whether a column has one value in all the rows that go by. */
export class ConstantWatch {
  private first?: Buffer;
  private varies = false;

  constructor(private readonly column: number) {}

  /** The one value; undefined if the column varies or has no rows. */
  get value(): Buffer | undefined {
    return this.first;
  }

  add(batch: RowBatch): void {
    if (this.varies) return;
    const { columnCount, view, starts, ends } = batch;
    const value = this.first ?? cellAt(batch, 0, this.column);
    const first = viewOf(value);
    const length = first.byteLength;
    for (let cell = this.column; cell < starts.length; cell += columnCount) {
      if (ends[cell]! - starts[cell]! === length && sameBytes(view, starts[cell]!, ends[cell]!, first, 0)) continue;
      [this.varies, this.first] = [true, undefined];
      return;
    }
    this.first ??= Buffer.from(value);
  }
}
