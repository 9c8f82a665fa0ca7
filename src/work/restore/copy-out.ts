// Giving rows back beside what is there: as new tables, or as CSV.
import { rm } from 'node:fs/promises';
import type { Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import {
  checkTypesExist,
  createPlainTable,
  createSchemaIfMissing,
  loadLines,
  placeNewTable,
  resumeSequence,
} from '../../db/ddl/plain-table.js';
import { asOwnCode } from '../../db/ddl/replay.js';
import type { Manifest } from '../../core/format/manifest/manifest-schema.js';
import { csvHeader, csvRows } from '../../db/postgres/copy/csv.js';
import { parseLines } from '../../core/rows/copy-text.js';
import { MANIFEST_TABLE, parseName, parseTableName, ROW_COLUMN } from '../../db/postgres/names.js';
import type { Session } from '../../db/postgres/session.js';
import { displayName, type TableName } from '../../db/postgres/sql.js';
import { commitWork } from '../../db/postgres/transaction.js';
import type { Spool } from '../../core/rows/spill/spool.js';
import type { Job } from '../../db/job/job.js';
import { Refusals } from '../../db/job/refusals.js';
import { readManifest } from '../../db/provider/manifest-store.js';
import { rowsRejected } from '../../db/provider/stored-rows.js';
import type { OpenStored } from '../read/open-stored.js';
import { inSourceOrder, recoverRows } from '../read/recover-rows.js';
import { decryptResult, type DecryptResult, type Losses } from '../read/result.js';
import { salvageRows } from '../read/salvage.js';
import type { StoredSet, Turn } from '../read/stored-set.js';
import { checkNewFile, filesIn, writeNewFile } from './output-file.js';

export interface Recovery {
  threads: number;
  withRowId: boolean;
  salvage: boolean;
}

async function recover(job: Job, stored: OpenStored, how: Recovery): Promise<{ spool: Spool; losses?: Losses }> {
  const { threads, withRowId, salvage } = how;
  if (!salvage) return { spool: await recoverRows(job, stored, threads, withRowId) };
  const { spool, lost, problems } = await salvageRows(job, stored, threads, withRowId);
  if (stored.isCopy && (await readManifest(stored.session, stored.table)))
    problems.push(`The manifest in ${MANIFEST_TABLE} is damaged, or belongs to another version.`);
  for (const problem of problems) job.warn(problem);
  return { spool, losses: { lost, problems } };
}

function restoredNames({ columns }: Manifest, { withRowId }: Recovery): string[] {
  return [...columns.map(({ name }) => name), ...(withRowId ? [ROW_COLUMN] : [])];
}

async function placeTables(
  job: Job,
  session: Session,
  set: StoredSet,
  into: string,
  several: boolean,
): Promise<TableName[]> {
  const schema = several ? parseName(into, '--into') : undefined;
  const names = schema === undefined ? [parseTableName(into)] : set.tables.map(({ name }) => ({ schema, name }));
  const refusals = new Refusals();
  const placed = await refusals.checkEach(
    session,
    names,
    ({ name }) => name,
    (name) => placeNewTable(session, name),
  );
  refusals.throwIfAny();
  await job.begin(session, 'write');
  if (schema !== undefined) await createSchemaIfMissing(session, schema);
  return placed as TableName[];
}

/** `into` is a new table, or for several the schema for their new tables. They are committed together. */
export async function intoTables(
  job: Job,
  set: StoredSet,
  into: string,
  several: boolean,
  how: Recovery,
): Promise<DecryptResult[]> {
  const session = await job.connect('source');
  const tables = await placeTables(job, session, set, into, several);
  const results = await set.each(async (turn) => {
    const { job: part } = turn;
    const table = tables[set.tables.indexOf(turn.name)]!;
    const stored = await turn.open(how.salvage);
    const { manifest } = stored;
    await checkTypesExist(session, manifest.columns);
    await createPlainTable(session, table, manifest.columns, how.withRowId);
    const { spool, losses } = await recover(part, stored, how);
    if (table === tables.at(-1)) await set.close();
    await part.step('write', spool.rowCount, () =>
      asOwnCode(session, { schemas: [] }, async () => {
        const loaded = await loadLines(
          session,
          table,
          restoredNames(manifest, how),
          manifest.encoding,
          inSourceOrder(part, spool),
        );
        if (loaded !== spool.rowCount)
          throw rowsRejected(`${displayName(table)} kept ${loaded} of ${spool.rowCount} rows.`);
        for (const { name, sequence } of manifest.columns)
          if (sequence) await resumeSequence(session, table, name, sequence);
      }),
    );
    return decryptResult(part, manifest, displayName(table), losses);
  });
  await commitWork(session);
  return results;
}

/** `output` is a new file or a stream, or for several the folder for their files. A failure removes the files. */
export async function toCsv(
  set: StoredSet,
  output: string | Writable,
  several: boolean,
  how: Recovery,
): Promise<DecryptResult[]> {
  const outputs =
    several && typeof output === 'string'
      ? filesIn(
          output,
          set.tables.map(({ name }) => name),
          'csv',
        )
      : [output];
  for (const file of outputs) if (typeof file === 'string') checkNewFile(file);
  const written: string[] = [];
  const writeTable = async (turn: Turn): Promise<DecryptResult> => {
    const { job } = turn;
    const place = outputs[set.tables.indexOf(turn.name)]!;
    const stored = await turn.open(how.salvage);
    const { manifest } = stored;
    if (manifest.encoding !== 'UTF8') job.warn(`The rows are written in the source's encoding, ${manifest.encoding}.`);
    const { spool, losses } = await recover(job, stored, how);
    if (turn.name === set.tables.at(-1)) await set.close();

    const names = restoredNames(manifest, how);
    async function* csv(): AsyncGenerator<Buffer> {
      yield csvHeader(names);
      for await (const lines of inSourceOrder(job, spool)) yield csvRows(parseLines(lines, names.length));
    }
    const isFile = typeof place === 'string';
    await job.step('write', spool.rowCount, () =>
      isFile ? writeNewFile(place, csv()) : pipeline(csv(), place, { end: false }),
    );
    if (isFile) written.push(place);
    return decryptResult(job, manifest, isFile ? place : 'the output stream', losses);
  };
  return set.each(writeTable).catch(async (error: unknown) => {
    for (const file of written) await rm(file);
    throw error;
  });
}
