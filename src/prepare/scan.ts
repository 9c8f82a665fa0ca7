import { randomBytes } from 'node:crypto';
import { parseLines } from '../postgres/copy/text.js';
import { setOf } from '../profile/column-set.js';
import { HashColumns } from '../rows/hash-columns.js';
import { hashColumn, type RowBatch, rowSpans } from '../rows/row-batch.js';
import { Spool } from '../rows/spool.js';
import type { Job } from '../runtime/job.js';
import type { EngineSettings } from '../runtime/settings.js';
import { ValueCounts } from '../scheme/value-counts.js';
import { type OpenTable, profiledSource } from '../source/open-table.js';
import { expectedRows, readAllText, type Source } from '../source/source.js';
import { knownKeysOf } from '../source/sql-evidence.js';
import { ColumnCensus } from './column-census.js';
import { HeldTable } from './held-table.js';
import type { NamedSpool } from './profile-spooled.js';

export interface Scan {
  /** The rows, each in a bucket picked at random: the first half of the shuffle. */
  spool: Spool;
  textBytes: number;
  columns: ColumnCensus[];
  /** By profiled column. */
  valueCounts: ValueCounts[];
  /** Of the profiled columns. */
  hashes: HashColumns;
  /** For the memory engine. */
  held?: HeldTable;
}

const MOST_HASH_MIB = 64;

/** For the hashes of a table's cells. */
export function newHashColumns(job: Job, columnCount: number, engine: EngineSettings): HashColumns {
  return job.own(new HashColumns(columnCount, Math.min(MOST_HASH_MIB, engine.memoryLimit / 4) * 2 ** 20));
}

function keyColumns({ columns, uniqueKeys }: Source): number[] {
  const names = uniqueKeys.filter((key) => key.length === 1).flat();
  return columns.flatMap(({ name }, index) => (names.includes(name) ? [index] : []));
}

/** Reads the table's rows, once. `alsoTake` sees each batch. */
export function scanTable(
  job: Job,
  table: OpenTable,
  engine: EngineSettings,
  alsoTake?: (batch: RowBatch) => void,
): Promise<Scan> {
  const { source, profiled } = table;
  // The memory engine goes through the rows four times, so a quarter of its room is for them.
  const rowsMiB = engine.engine === 'memory' ? engine.memoryLimit / 4 : 0;
  const scan: Scan = {
    spool: job.own(new Spool(rowsMiB * 2 ** 20)),
    textBytes: 0,
    columns: source.columns.map((_, column) => new ColumnCensus(column)),
    valueCounts: profiled.map((column) => new ValueCounts(column)),
    hashes: newHashColumns(job, profiled.length, engine),
    held:
      engine.engine === 'memory'
        ? new HeldTable(source, profiled, engine.memoryLimit - rowsMiB, expectedRows(source), keyColumns(source))
        : undefined,
  };
  return job.step('read', expectedRows(source), async () => {
    const { spool } = scan;
    for await (const batch of readAllText(source)) {
      const buckets = randomBytes(batch.rowCount);
      const { starts, ends } = rowSpans(batch);
      for (let row = 0; row < batch.rowCount; row++)
        spool.add(buckets[row]!, spool.rowCount + 1, batch.view, starts[row]!, ends[row]! + 1);
      scan.textBytes += batch.view.byteLength;
      for (const census of scan.columns) census.add(batch);
      const hashes = profiled.map((column) => hashColumn(batch, column));
      scan.valueCounts.forEach((counts, index) => counts.firstPass(hashes[index]!));
      scan.hashes.add(hashes);
      scan.held?.survey(hashes);
      alsoTake?.(batch);
      await job.advance(batch.rowCount);
    }
    return scan;
  });
}

/** The spooled rows again, in the order of their indexes. */
export async function* rescan(job: Job, { spool, columns }: Scan): AsyncGenerator<RowBatch> {
  for (const lines of spool.chunks()) {
    const batch = parseLines(lines, columns.length);
    yield batch;
    await job.advance(batch.rowCount);
  }
}

/** The scanned rows, for the profiler. */
export function spooledTable(job: Job, table: OpenTable, { spool, hashes, columns }: Scan): NamedSpool {
  const { source, profiled } = table;
  return {
    name: source.table,
    spool,
    parse: (lines) => parseLines(lines, columns.length),
    columns: profiled,
    hashes,
    constants: setOf(profiled.flatMap((column, index) => (columns[column]!.constant ? [index] : []))),
    knownKeys: knownKeysOf(profiledSource(table)),
    pause: () => job.pause(),
  };
}
