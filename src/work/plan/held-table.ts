import { refused } from '../../core/errors.js';
import { formatBytes } from '../../core/limits.js';
import { displayName, type TableName } from '../../db/postgres/sql.js';
import { type CodedTable, CodedTableBuilder } from '../../core/fds/memory/coded-table.js';
import { RepeatSurvey } from '../../core/fds/memory/repeat-filter.js';
import type { RowBatch } from '../../core/rows/row-batch.js';
import type { Job } from '../../db/job/job.js';

/** Growing arrays and partitions take about as much again as the codes and values. */
const WORKING_ROOM = 2;
/** A code, and a share of the filter. */
const LEAST_BYTES_PER_CELL = 6;
/** The values of one column share a buffer, which can hold no more. */
const MAX_TABLE_BYTES = 2 ** 32 - 2 ** 28;

function checkFits(table: TableName, bytes: number, roomBytes: number): void {
  const limit = Math.min(roomBytes, WORKING_ROOM * MAX_TABLE_BYTES);
  if (WORKING_ROOM * bytes <= limit) return;
  const problem = `${displayName(table)} does not fit in the ${formatBytes(limit)} that the memory engine has for its codes.`;
  throw refused('TABLE_EXCEEDS_MEMORY', problem, 'Use --engine auto or --engine sql, or raise --memory-limit.');
}

/** Refuses if so many cells would not fit, however few values they have. */
export function checkCellsFit(table: TableName, cells: number, roomBytes: number): void {
  checkFits(table, LEAST_BYTES_PER_CELL * cells, roomBytes);
}

/**
 * A copy of a table, as integer codes, from two passes over its rows. It refuses as soon as it is
 * clear that the table will not fit.
 */
export class HeldTable {
  private readonly surveys: RepeatSurvey[];
  private rowCount = 0;

  constructor(
    private readonly source: { table: TableName },
    private readonly columns: number[],
    private readonly limitMiB: number,
    expectedRows = 0,
  ) {
    this.surveys = columns.map(() => new RepeatSurvey());
    this.check(LEAST_BYTES_PER_CELL * expectedRows * columns.length);
  }

  /** Takes a batch's `hashColumns`. */
  survey(hashes: Int32Array[]): void {
    this.surveys.forEach((survey, index) => survey.add(hashes[index]!));
    this.rowCount += hashes[0]!.length;
    this.check(LEAST_BYTES_PER_CELL * this.rowCount * this.columns.length);
  }

  /**
   * `batches` are the surveyed rows again, in any order. If they are the very same batches, what `survey` was given for
   * each can be passed as `hashes`, which is emptied.
   */
  async code(
    batches: AsyncIterable<RowBatch> | Iterable<RowBatch>,
    job: Job,
    hashes: Int32Array[][] = [],
  ): Promise<CodedTable> {
    const filters = this.surveys.map((survey) => survey.finish());
    const builder = new CodedTableBuilder(this.columns, { rowCount: this.rowCount, filters });
    for await (const batch of batches) {
      builder.add(batch, hashes.shift());
      this.check(builder.memoryBytes);
      await job.pause();
    }
    return builder.build();
  }

  private check(bytes: number): void {
    checkFits(this.source.table, bytes, this.limitMiB * 2 ** 20);
  }
}
