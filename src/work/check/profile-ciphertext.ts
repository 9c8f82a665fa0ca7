// What the provider can discover. A real row in no piece decrypts under its own nonce, so unless another row has that
// nonce too, it shares only the constants with any. One pass proves all rows, and keeps the few others to be profiled.
import type { DecryptedRows } from '../../core/format/cipher/cipher-tasks.js';
import { LENGTH_BYTES } from '../../core/format/cipher/stored-row.js';
import { cellIndexes } from '../../core/format/cipher/packed-cells.js';
import { storedRowCount, storedProfile } from '../../core/format/manifest/manifest.js';
import { parseFields } from '../../db/postgres/copy/binary.js';
import { reviseCover } from '../plan/profile-bounded.js';
import { holdIfItFits, type NamedSpool, profileSpooled } from '../plan/profile-spooled.js';
import { roomOf } from '../plan/room.js';
import { newHashColumns } from '../plan/scan.js';
import { type ColumnSet, firstColumns, has, setOf } from '../../core/fds/column-set.js';
import { profileInMemory } from '../../core/fds/memory/in-memory.js';
import type { Profile } from '../../core/fds/profile.js';
import { findSuspects, MOST_SUSPECTS } from '../../core/fds/spooled/suspects.js';
import { ConstantWatch } from '../../core/rows/constant-watch.js';
import { IntList } from '../../core/rows/int-list.js';
import { hashColumns, pickRows, type RowBatch } from '../../core/rows/row-batch.js';
import { BUCKETS, Spool } from '../../core/rows/spill/spool.js';
import type { Job } from '../../db/job/job.js';
import type { EngineSettings } from '../../db/job/settings.js';
import { readStored, type Stored } from '../read/read-stored.js';

/** Stored rows are in random order already, so they can go to the buckets in runs, which is quicker. */
const RUN_ROWS = 1024;

function profiledCells({ manifest: { columns, profiled } }: Stored): number[] {
  const cellOf = cellIndexes(columns);
  return profiled.map((column) => cellOf[column]!);
}

function constantsOf(watches: ConstantWatch[]): ColumnSet {
  return setOf(watches.flatMap(({ value }, index) => (value ? [index] : [])));
}

/** The first two words of each row's nonce. */
function nonceWords({ rowCount, columnCount, view, starts }: RowBatch): Int32Array[] {
  return [0, 4].map((offset) => {
    const words = new Int32Array(rowCount);
    for (let row = 0; row < rowCount; row++)
      words[row] = view.getInt32(starts[(row + 1) * columnCount - 1]! + LENGTH_BYTES + offset);
    return words;
  });
}

function addedOrInPieces({ marks, inPieces }: DecryptedRows): Int32Array {
  const rows = new IntList();
  for (let row = 0, next = 0; row < marks.length; row++) {
    const isInPiece = next < inPieces.length && inPieces[next] === row;
    if (isInPiece) next++;
    if (isInPiece || marks[row]! < 0) rows.push(row);
  }
  return rows.toArray();
}

/** Some stored rows, and the columns that are constant in all. A row that is left out shares only those with another. */
interface Sharing {
  table: NamedSpool;
  constants: ColumnSet;
}

function release({ spool, hashes }: NamedSpool): void {
  spool.close();
  hashes.close();
}

/** Undefined if the rows that it left out may share more after all. */
async function readSharing(job: Job, stored: Stored, engine: EngineSettings): Promise<Sharing | undefined> {
  const { columns, profiled } = stored.manifest;
  const nonces = newHashColumns(job, 2, engine);
  const watches = profiledCells(stored).map((cell) => new ConstantWatch(cell));
  async function* sharing(): AsyncGenerator<{ fields: RowBatch }> {
    for await (const rows of readStored(job, stored, { threads: engine.jobs })) {
      nonces.add(nonceWords(rows.fields));
      for (const watch of watches) watch.add(rows.fields);
      const picked = addedOrInPieces(rows);
      if (picked.length > 0) yield { fields: pickRows(rows.fields, picked) };
    }
  }
  const table = await spoolCells(job, stored, sharing(), engine);
  const { positions, complete } = await findSuspects(
    { hashes: nonces, pause: table.pause },
    firstColumns(2),
    MOST_SUSPECTS,
  );
  nonces.close();
  const constants = constantsOf(watches);
  const keepsConstants = profiled.every((column, index) => !columns[column]!.constant || has(constants, index));
  if (complete && positions.length === 0 && (keepsConstants || nonces.rowCount === 0)) return { table, constants };
  release(table);
  return undefined;
}

async function readAll(job: Job, stored: Stored, engine: EngineSettings): Promise<Sharing> {
  const table = await spoolCells(job, stored, readStored(job, stored, { threads: engine.jobs }), engine);
  return { table, constants: table.constants };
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
  // Before format 3 a seal does not tell which rows are in pieces.
  const sharing = stored.manifest.format && (await job.step('check', rowCount, () => readSharing(job, stored, engine)));
  const { table, constants } = sharing ?? (await job.step('check', rowCount, () => readAll(job, stored, engine)));
  return job.step('profile', undefined, async () => {
    const held = await holdIfItFits(job, table, engine);
    const claimed = storedProfile(stored.manifest);
    const profile = held
      ? await profileInMemory(held, { signal: job.signal, maxLhs: claimed.maxLhs })
      : await profileToConfirm(job, table, engine, claimed);
    // The source's rows need the room.
    release(table);
    // This is all that a row which was left out has in common with another.
    if (rowCount > 1) profile.learn(constants);
    return profile;
  });
}
