import { sql } from 'kysely';
import { RunKeys } from '../../cell-cipher/run-keys.js';
import { loadLines } from '../../definition/plain-table.js';
import { F2Error } from '../../errors.js';
import { listColumns, type Relation } from '../../postgres/catalog.js';
import { appendLine, parseLines } from '../../postgres/copy/text.js';
import { compile, displayName, tableId } from '../../postgres/sql.js';
import { ByteList } from '../../rows/bytes.js';
import type { Spool } from '../../rows/spill/spool.js';
import type { Job } from '../../runtime/job.js';
import { fingerprintOf } from '../../source/fingerprint.js';
import { prepareToRead } from '../../source/open-source.js';
import { matchesSource, type Stored } from '../../stored-reader/read-stored.js';
import { inSourceOrder } from '../../stored-reader/recover-rows.js';
import { cannotRestore } from './builder.js';
import type { Workshop } from './workshop.js';

async function* onlyCells(chunks: AsyncIterable<Buffer>, kept: number[], width: number): AsyncGenerator<Buffer> {
  for await (const chunk of chunks) {
    const batch = parseLines(chunk, width);
    const lines = new ByteList(chunk.length);
    for (let row = 0; row < batch.rowCount; row++) appendLine(lines, batch, row, kept);
    yield lines.bytes();
  }
}

/** Returns whether the table then reads as the source did. The server computes the `generated` columns itself. */
async function loadAndCompare(
  job: Job,
  shop: Workshop,
  table: Relation,
  { stored, spool }: Recovered,
  generated: string[],
): Promise<boolean> {
  const { session } = shop;
  const { columns, encoding, settings } = stored.manifest;
  const kept = [...columns.keys()].filter((index) => !generated.includes(columns[index]!.name));
  const names = kept.map((index) => columns[index]!.name);
  const all = inSourceOrder(job, spool);
  const lines = generated.length > 0 ? onlyCells(all, kept, columns.length) : all;
  await job.step('write', spool.rowCount, () => loadLines(session, table, names, encoding, lines, { freeze: false }));
  const fingerprint = await shop.onCatalogPath(async () => {
    const made = await listColumns(session, table.oid);
    const read = columns.map(({ name }) => made.find((column) => column.name === name)!);
    const source = {
      session,
      table,
      columns: read,
      encoding,
      only: settings.only,
      uniqueKeys: [],
      estimatedRows: 0,
      isLocal: true,
    };
    await prepareToRead(source);
    return job.step('check', spool.rowCount, () => fingerprintOf(job, source, new RunKeys(stored.dataKey)));
  });
  return matchesSource(stored, fingerprint);
}

export interface Recovered {
  stored: Stored;
  spool: Spool;
}

/** A function may have changed since the values were computed. The values are the data, so they win. */
async function loadAsStored(
  job: Job,
  shop: Workshop,
  table: Relation,
  rows: Recovered,
  generated: string[],
): Promise<boolean> {
  const drops = generated.map((name) => sql`ALTER COLUMN ${sql.id(name)} DROP EXPRESSION`);
  const empty = sql`TRUNCATE ${table.kind === 'p' ? sql`` : sql`ONLY`} ${tableId(table)}`;
  if (await shop.attempt(compile(sql`${empty}; ALTER TABLE ${tableId(table)} ${sql.join(drops)}`).sql)) return false;
  const names = generated.map((name) => `"${name}"`).join(', ');
  job.warn(
    `Computed again, ${names} of ${displayName(table)} would differ. The stored values are restored, and are no longer generated.`,
  );
  return loadAndCompare(job, shop, table, rows, []);
}

/** Loads a new table, and proves that it holds exactly the source's rows. */
export async function loadTable(job: Job, shop: Workshop, table: Relation, rows: Recovered): Promise<void> {
  const columns = rows.stored.manifest.columns.filter((column) => column.generated);
  const made = columns.length > 0 ? await shop.onCatalogPath((session) => listColumns(session, table.oid)) : [];
  const generated = made.flatMap(({ name, generated }) =>
    generated && columns.some((column) => column.name === name) ? name : [],
  );
  const load = async (): Promise<boolean> =>
    (await loadAndCompare(job, shop, table, rows, generated)) ||
    (generated.length > 0 && (await loadAsStored(job, shop, table, rows, generated)));
  const isExact = await load().catch((error: unknown) => {
    if (!(error instanceof F2Error) || !error.sqlState || error.transient) throw error;
    const { encoding } = rows.stored.manifest;
    const remedy = /^22(P05|021)$/.test(error.sqlState)
      ? `Create the database with the encoding ${encoding}`
      : undefined;
    throw cannotRestore(`${displayName(table)} did not take its rows. ${error.problem}`, remedy);
  });
  if (isExact) return;
  const problem = `Restored, the rows of ${displayName(table)} would differ from the source's. Nothing was restored.`;
  throw new F2Error('mismatch', 'READ_BACK_FAILED', problem, 'Take the rows out with --output.');
}
