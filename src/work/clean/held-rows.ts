// A table's rows, read once. Their text and codes go to an encrypted scratch file, so memory holds a few columns at a time.
import { refused } from '../../core/errors.js';
import { CodedTableBuilder, type CodedColumn } from '../../core/fds/memory/coded-table.js';
import { RepeatSurvey } from '../../core/fds/memory/repeat-filter.js';
import { formatCount } from '../../core/limits.js';
import { bufferOf, wordsOf } from '../../core/rows/bytes.js';
import { isNull, parseLines } from '../../core/rows/copy-text.js';
import type { Lists } from '../../core/rows/int-list.js';
import { hashColumns, measureColumns, type RowBatch } from '../../core/rows/row-batch.js';
import { type Chunk, ChunkStore } from '../../core/rows/spill/chunk-store.js';
import { HashColumns } from '../../core/rows/spill/hash-columns.js';
import { Recording } from '../../core/rows/spill/recording.js';
import type { Job } from '../../db/job/job.js';
import { classesOf, type CodedRows, type Codes, NULL_CODE } from './rules/classes.js';

const MiB = 2 ** 20;
const HELD = { hashes: 8 * MiB, codes: 64 * MiB };
/** So many cells are coded in one pass over the text. */
const CELLS_A_PASS = 10_000_000;
/** What grouping and voting hold for each row, with room for its suspects. */
const BYTES_PER_ROW = 160;

/** NULL gets its own code, and the values that are known to occur once get theirs after the others. */
function renumbered({ codes, hashes, codeCount }: CodedColumn, nullRow: number | undefined): Codes {
  const nullCode = nullRow === undefined ? undefined : codes[nullRow];
  const repeated = hashes.length;
  for (let row = 0; row < codes.length; row++) {
    const code = codes[row]!;
    codes[row] = code === nullCode ? NULL_CODE : code >= 0 ? code + 1 : repeated - code;
  }
  return { codes, codeCount: codeCount + 1 };
}

export class HeldRows implements CodedRows {
  rowCount = 0;
  private readonly text = new Recording();
  private readonly hashes: HashColumns;
  private readonly store = new ChunkStore(HELD.codes);
  private readonly codes = new Map<number, { chunk: Chunk; codeCount: number }>();
  private readonly grouped = new Map<string, { starts: Chunk; items: Chunk }>();
  /** By column: its first row that is NULL. */
  private readonly nullRows = new Map<number, number>();

  /** Rows have `cellCount` cells, of which those of `coded` get codes. */
  constructor(
    private readonly cellCount: number,
    private readonly coded: number[],
    private readonly memoryLimitMiB: number,
  ) {
    this.hashes = new HashColumns(coded.length, HELD.hashes);
  }

  checkRoom(rowCount: number): void {
    const most = Math.floor((this.memoryLimitMiB * MiB) / BYTES_PER_ROW);
    if (rowCount <= most) return;
    const problem = `Cleaning over ${formatCount(most)} rows would pass the memory limit of ${this.memoryLimitMiB} MiB.`;
    throw refused('TABLE_EXCEEDS_MEMORY', problem, 'Raise --memory-limit, or clean a view of some of the rows.');
  }

  add(batch: RowBatch): void {
    this.checkRoom(this.rowCount + batch.rowCount);
    this.text.add(bufferOf(batch.view));
    this.hashes.add(hashColumns(batch, this.coded));
    measureColumns(batch).forEach(({ hasNull }, column) => {
      for (let row = 0, cell = column; hasNull && !this.nullRows.has(column); row++, cell += batch.columnCount)
        if (isNull(batch.view, batch.starts[cell]!, batch.ends[cell]!)) this.nullRows.set(column, this.rowCount + row);
    });
    this.rowCount += batch.rowCount;
  }

  /** The rows again, in the same order. */
  *batches(): Generator<RowBatch> {
    for (const lines of this.text.replay()) yield parseLines(lines, this.cellCount);
  }

  /** Call it once, after the last `add`. */
  async code(job: Job): Promise<void> {
    const width = Math.max(1, Math.floor(CELLS_A_PASS / Math.max(1, this.rowCount)));
    for (let first = 0; first < this.coded.length; first += width) {
      const columns = this.coded.slice(first, first + width);
      const filters = columns.map((_, at) => {
        const survey = new RepeatSurvey();
        for (const block of this.hashes.blocks([first + at])) survey.add(block.columns[0]!);
        return survey.finish();
      });
      const builder = new CodedTableBuilder(columns, { rowCount: this.rowCount, filters });
      for (const batch of this.batches()) {
        builder.add(batch);
        await job.pause();
      }
      builder.build().columns.forEach((column, at) => {
        const { codes, codeCount } = renumbered(column, this.nullRows.get(columns[at]!));
        this.codes.set(columns[at]!, { chunk: this.store.put(bufferOf(codes)), codeCount });
      });
    }
  }

  column(column: number): Codes {
    const { chunk, codeCount } = this.codes.get(column)!;
    return { codes: wordsOf(this.store.get(chunk)), codeCount };
  }

  classes(columns: number[]): Lists {
    const known = this.grouped.get(columns.join());
    if (known) return { starts: wordsOf(this.store.get(known.starts)), items: wordsOf(this.store.get(known.items)) };
    const { starts, items } = classesOf(this, columns);
    this.grouped.set(columns.join(), {
      starts: this.store.put(bufferOf(starts)),
      items: this.store.put(bufferOf(items)),
    });
    return { starts, items };
  }

  /** Whether the column has no NULL, and no value twice. */
  isKey(column: number): boolean {
    return !this.nullRows.has(column) && this.classes([column]).items.length === 0;
  }

  close(): void {
    for (const held of [this.text, this.hashes, this.store]) held.close();
  }
}
