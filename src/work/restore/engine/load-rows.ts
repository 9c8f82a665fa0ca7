import { isDeepStrictEqual } from 'node:util';
import { sql } from 'kysely';
import { RunKeys } from '../../../core/format/cipher/run-keys.js';
import { loadLines } from '../../../db/ddl/plain-table.js';
import { asOwnCode, attempt, type Surroundings } from '../../../db/ddl/replay.js';
import { F2Error } from '../../../core/errors.js';
import type { OpenedManifest } from '../../../core/format/manifest/manifest.js';
import type { Column } from '../../../db/postgres/catalog.js';
import { appendLine, parseLines } from '../../../core/rows/copy-text.js';
import type { Session } from '../../../db/postgres/session.js';
import { displayName, tableId, type TableName } from '../../../db/postgres/sql.js';
import { inSavepoint } from '../../../db/postgres/transaction.js';
import { ByteList } from '../../../core/rows/bytes.js';
import type { Spool } from '../../../core/rows/spill/spool.js';
import type { Job } from '../../../db/job/job.js';
import { describeSource } from '../../../db/source/describe-source.js';
import { addToFingerprint, fingerprintOf } from '../../../db/source/fingerprint.js';
import { prepareToRead } from '../../../db/source/open-source.js';
import { findColumns } from '../../../db/source/select-columns.js';
import type { Source } from '../../../db/source/source.js';
import { matchesSource } from '../../read/read-stored.js';
import { inSourceOrder } from '../../read/recover-rows.js';

// Loading decrypted rows into a table that has its definition, and proving that it then reads as the source did.

export interface Load {
  job: Job;
  table: TableName;
  version: OpenedManifest;
  spool: Spool;
  surroundings: Surroundings;
  /** Makes an empty table's rows visible to older snapshots too, and spares the server a second write of them. */
  freeze: boolean;
}

async function* onlyCells(chunks: AsyncIterable<Buffer>, kept: number[], width: number): AsyncGenerator<Buffer> {
  for await (const chunk of chunks) {
    if (kept.length === width) {
      yield chunk;
      continue;
    }
    const batch = parseLines(chunk, width);
    const lines = new ByteList(chunk.length);
    for (let row = 0; row < batch.rowCount; row++) appendLine(lines, batch, row, kept);
    yield lines.bytes();
  }
}

const placesOf = (columns: Column[], takes: (column: Column) => boolean): number[] =>
  [...columns.keys()].filter((place) => takes(columns[place]!));

/** The table as a source, with the stored columns in their stored order. */
export async function describeLoaded(session: Session, { table, version: { manifest } }: Load): Promise<Source> {
  const { where, only, timeZone } = manifest.settings;
  const pick = (made: Column[]): Column[] =>
    manifest.columns.map(
      ({ name }) =>
        made[
          findColumns(
            made.map((column) => column.name),
            [name],
            'The manifest',
          )[0]!
        ]!,
    );
  return { ...(await describeSource(session, table, pick)), encoding: manifest.encoding, only, timeZone, where };
}

/** The server computes the generated columns itself. Call it under the catalog's search path. */
export async function loadRows(session: Session, load: Load): Promise<Source> {
  const { job, table, spool, surroundings } = load;
  const loaded = await describeLoaded(session, load);
  const { columns, encoding } = loaded;
  const kept = placesOf(columns, ({ generated }) => !generated);
  const lines = onlyCells(inSourceOrder(job, spool), kept, columns.length);
  const freeze = load.freeze && loaded.table.kind === 'r';
  await asOwnCode(session, surroundings, async () => {
    // Only what this very subtransaction has made or emptied can be frozen.
    if (freeze) await session.query(sql`TRUNCATE ONLY ${tableId(table)}`);
    const names = kept.map((place) => columns[place]!.name);
    await job.step('write', spool.rowCount, () => loadLines(session, table, names, encoding, lines, { freeze }));
  });
  return loaded;
}

/** A virtual column holds nothing, and may give other values in another table. */
export async function readsAsStored({ job, version, spool }: Load, loaded: Source): Promise<boolean> {
  const keys = new RunKeys(version.dataKey);
  const held = placesOf(loaded.columns, ({ virtual }) => !virtual);
  const source = { ...loaded, columns: held.map((place) => loaded.columns[place]!) };
  const found = await inSavepoint(source.session, false, async () => {
    await prepareToRead(source);
    return job.step('check', spool.rowCount, () => fingerprintOf(job, source, keys));
  });
  if (held.length === loaded.columns.length) return matchesSource(version, found);
  const expected = { rows: 0, sum: 0n };
  for await (const lines of onlyCells(inSourceOrder(job, spool), held, loaded.columns.length))
    addToFingerprint(expected, keys.digests(parseLines(lines, held.length)));
  return isDeepStrictEqual(found, expected);
}

/** Runs a load, and undoes it if the server objects or `work` says that the rows differ. Returns which of the two it was. */
export function attemptLoad(
  session: Session,
  table: TableName,
  work: () => Promise<boolean>,
): Promise<F2Error | undefined> {
  const differs = new F2Error(
    'mismatch',
    'READ_BACK_FAILED',
    `Restored, the rows of ${displayName(table)} would differ from the source's.`,
    '',
  );
  return attempt(session, async () => {
    if (!(await work())) throw differs;
  }).catch((error: unknown) => {
    if (error !== differs) throw error;
    return differs;
  });
}
