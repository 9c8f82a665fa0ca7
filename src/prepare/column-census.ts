import { LengthCensus, SHORT_VALUE_BYTES } from '../cipher/padding.js';
import { isNull, unescapeCell } from '../postgres/copy/text.js';
import { sameBytes, viewOf } from '../rows/bytes.js';
import { cellAt, type RowBatch } from '../rows/row-batch.js';

/** What one pass over the rows learns of a column. */
export class ColumnCensus {
  readonly lengths = new LengthCensus();
  hasNull = false;
  private first?: Buffer;
  private varies = false;

  constructor(private readonly column: number) {}

  /** The one value of a constant column; undefined if it varies or has no rows. */
  get constant(): Buffer | undefined {
    return this.varies ? undefined : this.first;
  }

  add(batch: RowBatch): void {
    const { rowCount, columnCount, view, starts, ends } = batch;
    const { lengths, column } = this;
    const first = viewOf((this.first ??= Buffer.from(cellAt(batch, 0, column))));
    const firstLength = first.byteLength;
    for (let row = 0, cell = column; row < rowCount; row++, cell += columnCount) {
      const start = starts[cell]!;
      const end = ends[cell]!;
      lengths.count(end - start);
      this.hasNull ||= isNull(view, start, end);
      this.varies ||= end - start !== firstLength || !sameBytes(view, start, end, first, 0);
      if (end - start > SHORT_VALUE_BYTES)
        lengths.hasLongValue ||= unescapeCell(cellAt(batch, row, column)).length > SHORT_VALUE_BYTES;
    }
  }
}
