// What f2-pg is compared with. Each moves a table from the owner's database into a new table at the provider's.
import { execFileSync, spawnSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { pipeline } from 'node:stream/promises';
import { generateRandomKeys } from 'paillier-bigint';
import { from as copyFrom, to as copyTo } from 'pg-copy-streams';
import { withClient } from '../dev/tables/load.js';
import { BLOCK_BYTES, blockCipher } from '../src/core/format/cipher/aes.js';
import { BINARY_HEADER, BINARY_TRAILER } from '../src/db/postgres/copy/binary.js';
import { parseLines, wholeLines } from '../src/core/rows/copy-text.js';
import { ByteList, copyBytes, viewOf } from '../src/core/rows/bytes.js';
import { type Measurement, timed } from './measure.js';

export interface Subject {
  owner: string;
  provider: string;
  table: string;
  rows: number;
  /** In SQL. */
  definition: string;
  columns: string[];
}

const PGCRYPTO_CELLS = 30_000_000;
const PAILLIER_CELLS = 90;

export const hasPsql = spawnSync('psql', ['--version']).status === 0;

export async function execute(url: string, statements: string): Promise<void> {
  await withClient(url, (client) => client.query(statements));
}

async function intoNewTable({ provider }: Subject, definition: string, copy: () => unknown): Promise<Measurement> {
  await execute(provider, `CREATE TABLE baseline (${definition})`);
  const measurement = await timed(copy);
  await execute(provider, 'DROP TABLE baseline');
  return measurement;
}

function stream(
  subject: Subject,
  out: string,
  into: string,
  change: (chunks: AsyncIterable<Buffer>) => AsyncIterable<Buffer>,
): Promise<void> {
  return withClient(subject.owner, (owner) =>
    withClient(subject.provider, (provider) =>
      pipeline(owner.query(copyTo(out)), change, provider.query(copyFrom(into))),
    ),
  );
}

const asBytes = ({ columns }: Subject): string => columns.map((column) => `${column} bytea`).join();

/** Through psql if it is installed, and otherwise through the driver. */
export function plainCopy(subject: Subject): Promise<Measurement> {
  const [out, into] = [`COPY ${subject.table} TO STDOUT`, 'COPY baseline FROM STDIN'];
  const piped = (): unknown =>
    execFileSync('sh', [
      '-c',
      'psql -Xq "$0" -c "$1" | psql -Xq "$2" -c "$3"',
      subject.owner,
      out,
      subject.provider,
      into,
    ]);
  return intoNewTable(
    subject,
    subject.definition,
    hasPsql ? piped : () => stream(subject, out, into, (chunks) => chunks),
  );
}

/** f2-pg's own reading, batching and loading, with AES-ECB on each cell and none of the scheme. */
export function deterministicAes(subject: Subject): Promise<Measurement> {
  const aes = blockCipher(randomBytes(32));
  const width = subject.columns.length;
  async function* encrypt(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
    yield BINARY_HEADER;
    for await (const lines of wholeLines(chunks, Infinity, () => new Error('A row is too long.'))) {
      const { view, starts, ends } = parseLines(lines, width);
      const sizes = ends.map((end, cell) => (end - starts[cell]! + BLOCK_BYTES) & -BLOCK_BYTES);
      const padded = Buffer.alloc(sizes.reduce((sum, size) => sum + size, 0));
      const paddedView = viewOf(padded);
      for (let cell = 0, at = 0; cell < sizes.length; at += sizes[cell++]!) {
        copyBytes(view, starts[cell]!, ends[cell]!, paddedView, at);
        padded[at + ends[cell]! - starts[cell]!] = 0x80;
      }
      const encrypted = viewOf(aes(padded));
      const rows = new ByteList(2 * padded.length);
      for (let cell = 0, at = 0; cell < sizes.length; at += sizes[cell++]!) {
        if (cell % width === 0) rows.view.setInt16(rows.reserve(2), width);
        rows.appendInt32(sizes[cell]!);
        rows.append(encrypted, at, at + sizes[cell]!);
      }
      yield rows.bytes();
    }
    yield BINARY_TRAILER;
  }
  return intoNewTable(subject, asBytes(subject), () =>
    stream(subject, `COPY ${subject.table} TO STDOUT`, 'COPY baseline FROM STDIN BINARY', encrypt),
  );
}

export async function pgcryptoPerCell(subject: Subject): Promise<Measurement> {
  const rows = Math.min(subject.rows, Math.floor(PGCRYPTO_CELLS / subject.columns.length));
  const key = `'\\x${randomBytes(32).toString('hex')}'`;
  const cells = subject.columns.map((column) => `encrypt(textsend(${column}::text), ${key}, 'aes')`);
  const out = `COPY (SELECT ${cells.join()} FROM ${subject.table} LIMIT ${rows}) TO STDOUT BINARY`;
  await execute(subject.owner, 'CREATE EXTENSION IF NOT EXISTS pgcrypto');
  const { seconds } = await intoNewTable(subject, asBytes(subject), () =>
    stream(subject, out, 'COPY baseline FROM STDIN BINARY', (chunks) => chunks),
  );
  return { seconds: (seconds * subject.rows) / rows, extrapolated: rows < subject.rows };
}

/** With a 2,048-bit key, on a few cells. It counts the encryption alone. */
export async function paillier({ owner, table, columns, rows }: Subject): Promise<Measurement> {
  const { publicKey } = await generateRandomKeys(2048, true);
  const query = `SELECT unnest(ARRAY[${columns.map((column) => `left(${column}::text, 250)`).join()}]) AS cell FROM ${table} LIMIT ${PAILLIER_CELLS}`;
  const sample = (await withClient(owner, (client) => client.query<{ cell: string | null }>(query))).rows;
  const { seconds } = await timed(() =>
    sample.map(({ cell }) => publicKey.encrypt(BigInt(`0x0${Buffer.from(cell ?? String.raw`\N`).toString('hex')}`))),
  );
  return { seconds: (seconds * rows * columns.length) / sample.length, extrapolated: true };
}
