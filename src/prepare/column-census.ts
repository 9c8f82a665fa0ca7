import { LengthCensus, SHORT_VALUE_BYTES } from '../cell-cipher/padding.js';
import { isNull, unescapeCell } from '../postgres/copy/text.js';
import { ConstantWatch } from '../rows/constant-watch.js';
import { cellAt, type RowBatch } from '../rows/row-batch.js';

/** What one pass over the rows learns of a column. */
export class ColumnCensus {
  readonly lengths = new LengthCensus();
  hasNull = false;
  private readonly watch: ConstantWatch;

  constructor(private readonly column: number) {
    this.watch = new ConstantWatch(column);
  }

  /** The one value of a constant column; undefined if it varies or has no rows. */
  get constant(): Buffer | undefined {
    return this.watch.value;
  }

  add(batch: RowBatch): void {
    const { rowCount, columnCount, view, starts, ends } = batch;
    const { lengths, column } = this;
    this.watch.add(batch);
    for (let row = 0, cell = column; row < rowCount; row++, cell += columnCount) {
      const start = starts[cell]!;
      const end = ends[cell]!;
      lengths.count(end - start);
      if (isNull(view, start, end)) this.hasNull = true;
      if (end - start > SHORT_VALUE_BYTES)
        lengths.hasLongValue ||= unescapeCell(cellAt(batch, row, column)).length > SHORT_VALUE_BYTES;
    }
  }
}
