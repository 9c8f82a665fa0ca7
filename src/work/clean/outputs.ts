// Where clean's findings are put: a script in a file, or a new table.
import { createWriteStream } from 'node:fs';
import { pipeline } from 'node:stream/promises';
import { sql } from 'kysely';
import { codeOf, refused } from '../../core/errors.js';
import { ByteList } from '../../core/rows/bytes.js';
import { appendCell, NEWLINE, TAB } from '../../core/rows/copy-text.js';
import { placeNewTable } from '../../db/ddl/plain-table.js';
import type { Job } from '../../db/job/job.js';
import { revokeDefaults } from '../../db/postgres/grants.js';
import { parseTableName } from '../../db/postgres/names.js';
import { tableId, type TableName } from '../../db/postgres/sql.js';
import { commitWork, define } from '../../db/postgres/transaction.js';
import type { Suspect } from './result.js';

const CHUNK_LENGTH = 2 ** 16;

function* inChunks(pieces: Iterable<string>): Generator<string> {
  let chunk = '';
  for (const piece of pieces) {
    if ((chunk += piece).length < CHUNK_LENGTH) continue;
    yield chunk;
    chunk = '';
  }
  yield chunk;
}

/** The script holds plaintext, so a new file is its owner's alone. One that is cut short lacks its COMMIT. */
export async function writeScript(job: Job, file: string, script: Iterable<string>): Promise<void> {
  try {
    await pipeline(inChunks(script), createWriteStream(file, { mode: 0o600 }), { signal: job.signal });
  } catch (error) {
    job.signal.throwIfAborted();
    if (!(error instanceof Error && 'syscall' in error)) throw error;
    const problem = `Cannot write ${file} (${codeOf(error) ?? 'unknown error'}).`;
    throw refused('FILE_UNWRITABLE', problem, 'Give --sql a path in a writable folder.');
  }
}

/** Refuses a name that is taken, before any row is read. */
export async function placeSuspectsTable(job: Job, into: string): Promise<TableName> {
  const spelled = parseTableName(into);
  const session = await job.connect('source');
  const table = await placeNewTable(session, spelled);
  await job.disconnect(session);
  return table;
}

function* copyLines(suspects: Iterable<Suspect>): Generator<Buffer> {
  let lines = new ByteList();
  for (const { key, column, value, likely, rules, given } of suspects) {
    const cells = [JSON.stringify(key), column, value, likely, JSON.stringify(rules), JSON.stringify(given)];
    cells.forEach((cell, at) => {
      appendCell(lines, cell === null ? null : Buffer.from(cell));
      lines.appendByte(at === cells.length - 1 ? NEWLINE : TAB);
    });
    if (lines.length < CHUNK_LENGTH) continue;
    yield lines.bytes();
    lines = new ByteList();
  }
  yield lines.bytes();
}

export async function writeSuspectsTable(job: Job, table: TableName, suspects: Iterable<Suspect>): Promise<void> {
  const session = await job.connect('source');
  await job.begin(session, 'write');
  await define(
    session,
    sql`CREATE TABLE ${tableId(table)} (
      key pg_catalog.jsonb NOT NULL, column_name pg_catalog.text NOT NULL, value pg_catalog.text,
      likely pg_catalog.text NOT NULL, rules pg_catalog.jsonb NOT NULL, given pg_catalog.jsonb NOT NULL)`,
  );
  // Default privileges could show these cells to roles that may not read the table that they come from.
  await revokeDefaults(session, 'TABLE', tableId(table));
  await session.copyIn(sql`COPY ${tableId(table)} FROM STDIN`, copyLines(suspects));
  await commitWork(session);
}
