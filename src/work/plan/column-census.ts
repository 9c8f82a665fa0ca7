import { LengthCensus, SHORT_VALUE_BYTES, SMALLEST_CLASS } from '../../core/format/cipher/padding.js';
import { unescapeCell } from '../../core/rows/copy-text.js';
import { ConstantWatch } from '../../core/rows/constant-watch.js';
import { cellAt, type ColumnMeasures, type RowBatch } from '../../core/rows/row-batch.js';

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

  add(batch: RowBatch, { longest, totalBytes, hasNull }: ColumnMeasures): void {
    const { rowCount, columnCount, starts, ends } = batch;
    const { lengths, column } = this;
    this.watch.add(batch);
    this.hasNull ||= hasNull;
    if (longest < SMALLEST_CLASS) {
      lengths.countShort(rowCount, longest, totalBytes);
      return;
    }
    for (let row = 0, cell = column; row < rowCount; row++, cell += columnCount) {
      const start = starts[cell]!;
      const end = ends[cell]!;
      lengths.count(end - start);

      if (end - start > SHORT_VALUE_BYTES)
        lengths.hasLongValue ||= unescapeCell(cellAt(batch, row, column)).length > SHORT_VALUE_BYTES;
    }
  }
}
