import { randomBytes } from 'node:crypto';
import { parseLines } from '../../core/rows/copy-text.js';
import { setOf } from '../../core/fds/column-set.js';
import { lastOfCell } from '../../core/format/cipher/packed-cells.js';
import { countUpTo } from '../../core/rows/int-list.js';
import { hashColumns, measureColumns, type RowBatch, rowSpans } from '../../core/rows/row-batch.js';
import { HashColumns } from '../../core/rows/spill/hash-columns.js';
import { Spool } from '../../core/rows/spill/spool.js';
import type { Job } from '../../db/job/job.js';
import type { Step } from '../../db/job/options.js';
import type { EngineSettings } from '../../db/job/settings.js';
import { withPacks } from '../../db/provider/stored-cells.js';
import { ValueCounts } from '../../core/scheme/value-counts.js';
import { type OpenTable, profiledSource } from '../../db/source/open-table.js';
import { expectedRows, readAllText } from '../../db/source/source.js';
import { knownKeysOf } from '../../db/source/sql-evidence.js';
import { ColumnCensus } from './column-census.js';
import { checkCellsFit } from './held-table.js';
import type { NamedSpool } from './profile-spooled.js';
import { roomOf } from './room.js';

export interface Scan {
  /** The rows, each in a bucket picked at random: the first half of the shuffle. */
  spool: Spool;
  textBytes: number;
  columns: ColumnCensus[];
  /** By profiled column. */
  valueCounts: ValueCounts[];
  /** Of the profiled columns. */
  hashes: HashColumns;
}

/** For the hashes of a table's cells. */
export function newHashColumns(job: Job, columnCount: number, engine: EngineSettings): HashColumns {
  return job.own(new HashColumns(columnCount, roomOf(engine).hashes));
}

/** Reads the table's rows, once. `alsoTake` sees each batch. */
export function scanTable(
  job: Job,
  table: OpenTable,
  engine: EngineSettings,
  alsoTake?: (batch: RowBatch) => void,
  step: Step = 'read',
): Promise<Scan> {
  const { source, profiled } = table;
  const room = roomOf(engine);
  const checkRoom = (rowCount: number): void => {
    if (engine.engine === 'memory') checkCellsFit(source.table, rowCount * profiled.length, room.codes);
  };
  checkRoom(expectedRows(source) ?? 0);
  const scan: Scan = {
    spool: job.own(new Spool(room.rows)),
    textBytes: 0,
    columns: withPacks(table).map(
      ({ packed }, column, all) => new ColumnCensus(column, packed ? column : lastOfCell(all, column)),
    ),
    valueCounts: profiled.map((column) => new ValueCounts(column)),
    hashes: newHashColumns(job, profiled.length, engine),
  };
  return job.step(step, expectedRows(source), async () => {
    const { spool } = scan;
    // The counts serve only to plan kept groups.
    const counted = step === 'compare' || table.settings.split === 'all' ? [] : scan.valueCounts;
    for await (const batch of readAllText(source)) {
      const { starts, ends } = rowSpans(batch);
      spool.addLines(
        { view: batch.view, starts, ends },
        randomBytes(batch.rowCount),
        countUpTo(batch.rowCount, spool.rowCount + 1),
      );
      scan.textBytes += batch.view.byteLength;
      measureColumns(batch).forEach((measures, column) => scan.columns[column]!.add(batch, measures));
      const hashes = hashColumns(batch, profiled);
      counted.forEach((counts, index) => {
        counts.firstPass(hashes[index]!);
        counts.countIfFew(batch, hashes[index]!);
      });
      scan.hashes.add(hashes);
      checkRoom(spool.rowCount);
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
