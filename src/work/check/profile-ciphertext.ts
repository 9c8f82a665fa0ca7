// What the provider can discover. Most ciphertexts occur once, so it takes few of the rows to find that out: one pass
// proves all rows and keeps only hashes, and a second fetches the rows that may share a cell with another.
import { cellIndexes } from '../../core/format/cipher/packed-cells.js';
import { storedRowCount, storedProfile } from '../../core/format/manifest/manifest.js';
import { parseFields } from '../../db/postgres/copy/binary.js';
import { reviseCover } from '../plan/profile-bounded.js';
import { holdIfItFits, type NamedSpool, profileSpooled } from '../plan/profile-spooled.js';
import { roomOf } from '../plan/room.js';
import { newHashColumns } from '../plan/scan.js';
import { type ColumnSet, columnsOf, firstColumns, only, setOf } from '../../core/fds/column-set.js';
import { profileInMemory } from '../../core/fds/memory/in-memory.js';
import type { Profile } from '../../core/fds/profile.js';
import { findSuspects, MOST_SUSPECTS } from '../../core/fds/spooled/suspects.js';
import { ConstantWatch } from '../../core/rows/constant-watch.js';
import { NumberSet } from '../../core/rows/number-set.js';
import { hashColumns, type RowBatch } from '../../core/rows/row-batch.js';
import { markedIn } from '../../core/rows/spill/hash-columns.js';
import { BUCKETS, Spool } from '../../core/rows/spill/spool.js';
import type { Job } from '../../db/job/job.js';
import type { EngineSettings } from '../../db/job/settings.js';
import { readStored, rereadStored, type Stored } from '../read/read-stored.js';

/** Stored rows are in random order already, so they can go to the buckets in runs, which is quicker. */
const RUN_ROWS = 1024;
/** Rows are asked for by a bitmap of their numbers, which a statement must hold. */
const MOST_NUMBERS = 2 ** 28;

function profiledCells({ manifest: { columns, profiled } }: Stored): number[] {
  const cellOf = cellIndexes(columns);
  return profiled.map((column) => cellOf[column]!);
}

function constantsOf(watches: ConstantWatch[]): ColumnSet {
  return setOf(watches.flatMap(({ value }, index) => (value ? [index] : [])));
}

/**
 * Reads and proves every stored row. `sharing` has the numbers of those that may share more than the constants with
 * another, and is undefined if they are too many to list.
 */
async function survey(
  job: Job,
  stored: Stored,
  engine: EngineSettings,
): Promise<{ constants: ColumnSet; sharing?: NumberSet }> {
  const { rows } = stored.manifest;
  const profiled = profiledCells(stored);
  // One more column holds the rows' numbers.
  const hashes = newHashColumns(job, profiled.length + 1, engine);
  const watches = profiled.map((column) => new ConstantWatch(column));
  for await (const { fields, numbers } of readStored(job, stored, { threads: engine.jobs })) {
    hashes.add([...hashColumns(fields, profiled), new Int32Array(numbers)]);
    for (const watch of watches) watch.add(fields);
  }
  const constants = constantsOf(watches);
  try {
    if (rows.nextNumber > MOST_NUMBERS) return { constants };
    const marks = new NumberSet(hashes.rowCount + 1);
    for (const column of columnsOf(firstColumns(profiled.length) & ~constants)) {
      const { positions, complete } = await findSuspects(
        { hashes, pause: () => job.pause() },
        only(column),
        MOST_SUSPECTS,
      );
      if (!complete) return { constants };
      for (const position of positions) marks.add(position);
    }
    const sharing = new NumberSet(rows.nextNumber);
    for (const block of hashes.blocks([profiled.length]))
      for (const number of markedIn(block, marks)[0]!) sharing.add(number);
    return { constants, sharing };
  } finally {
    hashes.close();
  }
}

async function spoolCells(
  job: Job,
  stored: Stored,
  batches: AsyncIterable<{ fields: RowBatch }>,
  engine: EngineSettings,
): Promise<NamedSpool> {
  const profiled = profiledCells(stored);
  const [first, last] = [profiled[0]!, profiled.at(-1)!];
  const spool = job.own(new Spool(roomOf(engine).rows, Infinity));
  const hashes = newHashColumns(job, profiled.length, engine);
  const watches = profiled.map((column) => new ConstantWatch(column));
  for await (const { fields } of batches) {
    const { rowCount, columnCount, view, starts, ends } = fields;
    for (let row = 0, field = 0; row < rowCount; row++, field += columnCount) {
      const bucket = Math.floor(spool.rowCount / RUN_ROWS) % BUCKETS;
      spool.add(bucket, spool.rowCount + 1, view, starts[field + first]!, ends[field + last]!);
    }
    hashes.add(hashColumns(fields, profiled));
    for (const watch of watches) watch.add(fields);
  }
  return {
    name: stored.table,
    spool,
    parse: (rows) => parseFields(rows, last - first + 1),
    columns: profiled.map((column) => column - first),
    hashes,
    constants: constantsOf(watches),
    // The provider's indexes prove nothing to us.
    knownKeys: [],
    pause: () => job.pause(),
  };
}

/** A table's profile, which equals `claimed` if that is right. Under a bound, many would be right. */
export async function profileToConfirm(
  job: Job,
  table: NamedSpool,
  engine: EngineSettings,
  claimed: Profile,
): Promise<Profile> {
  if (claimed.bound !== undefined) return reviseCover(job, table, engine, claimed);
  return (await profileSpooled(job, table, engine)).profile;
}

/** Rejects with TAMPERED unless every stored row is genuine. */
export async function profileCiphertext(job: Job, stored: Stored, engine: EngineSettings): Promise<Profile> {
  const rowCount = storedRowCount(stored);
  const { constants, sharing } = await job.step('check', rowCount, () => survey(job, stored, engine));
  return job.step('profile', undefined, async () => {
    const batches = sharing ? rereadStored(job, stored, sharing) : readStored(job, stored, { threads: engine.jobs });
    const table = await spoolCells(job, stored, batches, engine);
    const held = await holdIfItFits(job, table, engine);
    const claimed = storedProfile(stored.manifest);
    const profile = held
      ? await profileInMemory(held, { signal: job.signal, maxLhs: claimed.maxLhs })
      : await profileToConfirm(job, table, engine, claimed);
    // The source's rows need the room.
    table.spool.close();
    table.hashes.close();
    // This is all that a row which was left out has in common with another.
    if (rowCount > 1) profile.learn(constants);
    return profile;
  });
}
