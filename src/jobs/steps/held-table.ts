import { refused } from '../../errors.js';
import { formatBytes } from '../../limits.js';
import { displayName } from '../../postgres/sql.js';
import type { Source } from '../../postgres/source.js';
import { type CodedTable, CodedTableBuilder } from '../../profile/coded-table.js';
import type { RowBatch } from '../../rows/row-batch.js';

/** Growing arrays and partitions take about as much again as the codes and values. */
const WORKING_ROOM = 2;
/** The values of one column share a buffer, which can hold no more. */
const MAX_TABLE_BYTES = 2 ** 32 - 2 ** 28;

/** The memory engine's copy of a table, as integer codes. It refuses as soon as it is clear that it will not fit. */
export class HeldTable {
  private readonly builder: CodedTableBuilder;

  constructor(
    private readonly source: Source,
    columns: number[],
    private readonly limitMiB: number,
  ) {
    this.builder = new CodedTableBuilder(columns);
    if (source.where === undefined) this.check(4 * source.estimatedRows * columns.length);
  }

  add(batch: RowBatch): void {
    this.builder.add(batch);
    this.check(this.builder.memoryBytes);
  }

  build(): CodedTable {
    return this.builder.build();
  }

  private check(bytes: number): void {
    const limit = Math.min(this.limitMiB * 2 ** 20, WORKING_ROOM * MAX_TABLE_BYTES);
    if (WORKING_ROOM * bytes <= limit) return;
    const problem = `${displayName(this.source.table)} does not fit in the ${formatBytes(limit)} that the memory engine may take.`;
    throw refused('TABLE_EXCEEDS_MEMORY', problem, 'Use --engine sql, or raise --memory-limit.');
  }
}
