import { LengthCensus, SHORT_VALUE_BYTES, SMALLEST_CLASS } from '../../core/format/cipher/padding.js';
import { bufferOf } from '../../core/rows/bytes.js';
import { unescapeCell } from '../../core/rows/copy-text.js';
import { ConstantWatch } from '../../core/rows/constant-watch.js';
import { type ColumnMeasures, type RowBatch } from '../../core/rows/row-batch.js';

/** What one pass over the rows learns of a column. */
export class ColumnCensus {
  readonly lengths = new LengthCensus();
  hasNull = false;
  private readonly watch: ConstantWatch;

  /** For the first column of a pack, `lengths` are those of the whole pack, which ends with `lastColumn`. */
  constructor(
    private readonly column: number,
    private readonly lastColumn = column,
  ) {
    this.watch = new ConstantWatch(column);
  }

  /** The one value of a constant column; undefined if it varies or has no rows. */
  get constant(): Buffer | undefined {
    return this.watch.value;
  }

  add(batch: RowBatch, { longest, totalBytes, hasNull }: ColumnMeasures): void {
    const { rowCount, columnCount, view, starts, ends } = batch;
    const { lengths, column, lastColumn } = this;
    this.watch.add(batch);
    this.hasNull ||= hasNull;
    if (longest < SMALLEST_CLASS && lastColumn === column) {
      lengths.countShort(rowCount, longest, totalBytes);
      return;
    }
    for (let row = 0, cell = column; row < rowCount; row++, cell += columnCount) {
      const start = starts[cell]!;
      const length = ends[cell + lastColumn - column]! - start;
      lengths.count(length);
      if (length <= SHORT_VALUE_BYTES || lengths.hasLongValue) continue;
      // Escapes at most double a value.
      lengths.hasLongValue =
        length > 2 * SHORT_VALUE_BYTES ||
        unescapeCell(bufferOf(view).subarray(start, start + length)).length > SHORT_VALUE_BYTES;
    }
  }
}
