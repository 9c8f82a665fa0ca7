import { storedRowCount } from '../manifest/manifest.js';
import { parseFields } from '../postgres/copy/binary.js';
import { holdIfItFits, type NamedSpool, profileSpooled } from '../prepare/profile-spooled.js';
import { roomOf } from '../prepare/room.js';
import { newHashColumns } from '../prepare/scan.js';
import { columnsOf, firstColumns, only, setOf } from '../profile/column-set.js';
import { profileInMemory } from '../profile/memory/in-memory.js';
import type { Profile } from '../profile/profile.js';
import { findSuspects, MOST_SUSPECTS } from '../profile/spooled/suspects.js';
import { readStored, type Stored } from '../recover/read-stored.js';
import { ConstantWatch } from '../rows/constant-watch.js';
import { hashColumn } from '../rows/row-batch.js';
import { RowMarks } from '../rows/row-marks.js';
import { BUCKETS, Spool } from '../rows/spill/spool.js';
import type { Job } from '../runtime/job.js';
import type { EngineSettings } from '../runtime/settings.js';

/** Stored rows are in random order already, so they can go to the buckets in runs, which is quicker. */
const RUN_ROWS = 1024;

/** Reads and proves every stored row, as `readStored` does, and keeps its cells. */
export function spoolCiphertext(job: Job, stored: Stored, engine: EngineSettings): Promise<NamedSpool> {
  const { profiled } = stored.manifest;
  const [first, last] = [profiled[0]!, profiled.at(-1)!];
  const spool = job.own(new Spool(roomOf(engine).rows, Infinity));
  const hashes = newHashColumns(job, profiled.length, engine);
  const watches = profiled.map((column) => new ConstantWatch(column));
  return job.step('check', storedRowCount(stored), async () => {
    for await (const { fields } of readStored(job, stored, { threads: engine.jobs })) {
      const { rowCount, columnCount, view, starts, ends } = fields;
      for (let row = 0, field = 0; row < rowCount; row++, field += columnCount) {
        const bucket = Math.floor(spool.rowCount / RUN_ROWS) % BUCKETS;
        spool.add(bucket, spool.rowCount + 1, view, starts[field + first]!, ends[field + last]!);
      }
      hashes.add(profiled.map((column) => hashColumn(fields, column)));
      for (const watch of watches) watch.add(fields);
    }
    return {
      name: stored.table,
      spool,
      parse: (rows) => parseFields(rows, last - first + 1),
      columns: profiled.map((column) => column - first),
      hashes,
      constants: setOf(watches.flatMap(({ value }, index) => (value ? [index] : []))),
      // The provider's indexes prove nothing to us.
      knownKeys: [],
      pause: () => job.pause(),
    };
  });
}

/** The rows that may share more than the constants with another; undefined if they are too many to list. */
async function sharingRows(table: NamedSpool): Promise<RowMarks | undefined> {
  const marks = new RowMarks(table.spool.rowCount);
  for (const column of columnsOf(firstColumns(table.columns.length) & ~table.constants)) {
    const { positions, complete } = await findSuspects(table, only(column), MOST_SUSPECTS);
    if (!complete) return undefined;
    for (const position of positions) marks.add(position);
  }
  return marks;
}

/** What the provider can discover. Most ciphertexts occur once, so it takes few of the rows to find that out. */
export async function profileCiphertext(job: Job, table: NamedSpool, engine: EngineSettings): Promise<Profile> {
  const held = await holdIfItFits(job, table, engine, await sharingRows(table));
  if (!held) return (await profileSpooled(job, table, engine)).profile;
  const profile = await profileInMemory(held, job);
  // This is all that a row which was left out has in common with another. If there is none, it adds nothing.
  if (table.spool.rowCount > 1) profile.learn(table.constants);
  return profile;
}
