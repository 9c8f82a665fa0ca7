import type { Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import {
  checkTypesExist,
  createPlainTable,
  loadLines,
  placeNewTable,
  resumeSequence,
} from '../definition/plain-table.js';
import { invalidOption } from '../errors.js';
import { decryptInPlace } from '../in-place/decrypt-in-place.js';
import { checkInPlaceOptions } from '../in-place/encrypt-in-place.js';
import { askIfOutdated } from '../ledger/consult.js';
import type { Manifest } from '../manifest/manifest-schema.js';
import type { MasterKey } from '../manifest/master-key.js';
import { csvHeader, csvRows } from '../postgres/copy/csv.js';
import { parseLines } from '../postgres/copy/text.js';
import { parseTableName, ROW_COLUMN } from '../postgres/names.js';
import { displayName } from '../postgres/sql.js';
import { useRoleSearchPath } from '../postgres/transaction.js';
import { openStored } from '../recover/open-stored.js';
import { checkNewFile, writeNewFile } from '../recover/output-file.js';
import type { Stored } from '../recover/read-stored.js';
import { inSourceOrder, recoverRows } from '../recover/recover-rows.js';
import { type Job, runJob } from '../runtime/job.js';
import { loadKey } from '../runtime/load-key.js';
import type { EngineOptions, JobOptions, JobReport, KeyOptions, TableOptions } from '../runtime/options.js';
import { engineSettings } from '../runtime/settings.js';

/** Give exactly one of `into`, `output` and `inPlace`. */
export interface DecryptOptions extends JobOptions, TableOptions, KeyOptions, Pick<EngineOptions, 'jobs'> {
  /** A new table in the source database. */
  into?: string;
  /** A new CSV file, or a stream, which is left open. */
  output?: string | Writable;
  /** Put back a table that was encrypted in place. */
  inPlace?: boolean;
  /** Add the column `_f2_row`. */
  withRowId?: boolean;
}

export interface DecryptResult extends JobReport {
  /** The run that wrote the rows. */
  runId: string;
  /** The encrypted table. */
  target: string;
  /** The table or file that holds the rows. */
  restored: string;
  rows: { source: number; added: number };
}

interface Restored {
  manifest: Manifest;
  restored: string;
}

function columnNames({ columns }: Manifest, { withRowId }: DecryptOptions): string[] {
  return [...columns.map(({ name }) => name), ...(withRowId ? [ROW_COLUMN] : [])];
}

/** An older version is still whole and genuine, and may be just what a restore from backup is after. */
async function openAndWarn(job: Job, options: DecryptOptions, key: MasterKey): Promise<Stored> {
  const stored = await openStored(job, options, key);
  const problem = (await askIfOutdated(job, stored.session, stored.manifest))?.problem;
  if (problem) job.warn(problem);
  return stored;
}

async function intoTable(
  job: Job,
  options: DecryptOptions,
  into: string,
  key: MasterKey,
  threads: number,
): Promise<Restored> {
  const stored = await openAndWarn(job, options, key);
  const { manifest } = stored;
  const session = await job.connect('source');
  const table = await placeNewTable(session, parseTableName(into));
  await job.begin(session, 'write');
  await checkTypesExist(session, manifest.columns);
  await createPlainTable(session, table, manifest.columns, options.withRowId ?? false);

  const spool = await recoverRows(job, stored, threads, options.withRowId ?? false);
  await job.disconnect(stored.session);
  await job.step('write', spool.rowCount, async () => {
    await useRoleSearchPath(session);
    await loadLines(session, table, columnNames(manifest, options), manifest.encoding, inSourceOrder(job, spool));
    for (const { name, sequence } of manifest.columns)
      if (sequence) await resumeSequence(session, table, name, sequence);
    session.ignoreAbort();
    await session.commit();
  });
  return { manifest, restored: displayName(table) };
}

async function toCsv(
  job: Job,
  options: DecryptOptions,
  output: string | Writable,
  key: MasterKey,
  threads: number,
): Promise<Restored> {
  if (typeof output === 'string') checkNewFile(output);
  const stored = await openAndWarn(job, options, key);
  const { manifest } = stored;
  if (manifest.encoding !== 'UTF8') job.warn(`The rows are written in the source's encoding, ${manifest.encoding}.`);
  const spool = await recoverRows(job, stored, threads, options.withRowId ?? false);
  await job.disconnect(stored.session);

  const names = columnNames(manifest, options);
  async function* csv(): AsyncGenerator<Buffer> {
    yield csvHeader(names);
    for await (const lines of inSourceOrder(job, spool)) yield csvRows(parseLines(lines, names.length));
  }
  await job.step('write', spool.rowCount, () =>
    typeof output === 'string' ? writeNewFile(output, csv()) : pipeline(csv(), output, { end: false }),
  );
  return { manifest, restored: typeof output === 'string' ? output : 'the output stream' };
}

/** Gives back the source's rows, in their order. Nothing is restored unless every row is there and genuine. */
export function decrypt(options: DecryptOptions): Promise<DecryptResult> {
  const { into, output, inPlace } = options;
  return runJob(options, async (job) => {
    if ([into !== undefined, output !== undefined, inPlace].filter(Boolean).length !== 1) {
      throw invalidOption(
        'decrypt needs exactly one place for the rows.',
        'Give --into NEW_TABLE, --output FILE.csv or --in-place.',
      );
    }
    if (inPlace) checkInPlaceOptions(options);
    if (inPlace && options.withRowId)
      throw invalidOption('--in-place cannot add a column.', 'Use --with-row-id with --into or --output.');
    const { jobs } = engineSettings(options);
    const key = await loadKey(job, options);
    let done: Restored;
    if (into !== undefined) done = await intoTable(job, options, into, key, jobs);
    else if (output !== undefined) done = await toCsv(job, options, output, key, jobs);
    else done = await decryptInPlace(job, options.table, key, jobs);
    const { runId, target, rows } = done.manifest;
    return {
      runId,
      target: displayName(target),
      restored: done.restored,
      rows: { source: rows.source, added: rows.added },
      ...job.report,
    };
  });
}
