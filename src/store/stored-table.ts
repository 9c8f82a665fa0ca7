import { setTimeout as sleep } from 'node:timers/promises';
import { sql } from 'kysely';
import { NONCE_BYTES } from '../cipher/cells.js';
import { NUMBER_BYTES, SEAL_BYTES } from '../cipher/stored-row.js';
import { F2Error, refused, tampered } from '../errors.js';
import { LIMITS } from '../limits.js';
import type { StoredColumn } from '../manifest/manifest-schema.js';
import { tryLock } from '../postgres/advisory-lock.js';
import { type Column, listColumns, type Relation } from '../postgres/catalog.js';
import { BINARY_HEADER, BINARY_TRAILER, binaryRows } from '../postgres/copy/binary.js';
import { RESERVED_PREFIX, ROW_COLUMN, SEAL_COLUMN } from '../postgres/names.js';
import type { Session } from '../postgres/session.js';
import { columnList, displayName, type Sql, tableId, type TableName } from '../postgres/sql.js';
import type { RowBatch } from '../rows/row-batch.js';

// A heap row holds 8,160 bytes: 57 for its header, number and seal, and 18 for each cell that is moved out of line.
const ROOM_FOR_CELLS = 8160 - 57;
const MAX_COLUMNS = Math.floor(ROOM_FOR_CELLS / 18);

/** The narrowest cells take 21 bytes and are never moved out of line, so the widest tables need wider ones. */
export function narrowestWidth(columnCount: number): number {
  return 21 * columnCount > ROOM_FOR_CELLS ? 16 : 0;
}

export function checkStorable(columns: Column[]): void {
  const reserved = columns.find(({ name }) => name.startsWith(RESERVED_PREFIX));
  if (reserved) {
    const problem = `The column "${reserved.name}" begins with ${RESERVED_PREFIX}, as f2-pg's own columns do.`;
    throw refused(
      'RESERVED_COLUMN',
      problem,
      'If the table is not encrypted already, rename the column or --exclude it.',
    );
  }
  if (columns.length > MAX_COLUMNS) {
    const problem = `An encrypted row of ${columns.length} columns would pass PostgreSQL's 8,160 bytes; ${MAX_COLUMNS} fit.`;
    throw refused('TOO_MANY_COLUMNS', problem, 'Encrypt the table in parts, with --columns and --as.');
  }
}

export function runInProgress(table: TableName): F2Error {
  const error = new F2Error(
    'target',
    'RUN_IN_PROGRESS',
    `Another run is writing ${displayName(table)}.`,
    'Wait for it to end.',
  );
  return Object.assign(error, { transient: true });
}

export function tryClaim(session: Session, { schema, name }: TableName): Promise<boolean> {
  return tryLock(session, 'table', schema, name);
}

/** Long enough for the server to notice that a killed agent is gone. */
const CLAIM_WAIT_MS = 3000;

/** Keeps other runs off the table until the transaction ends. Readers are not affected. */
export async function claimTable(session: Session, table: TableName): Promise<void> {
  const deadline = Date.now() + CLAIM_WAIT_MS;
  while (!(await tryClaim(session, table))) {
    if (Date.now() > deadline) throw runInProgress(table);
    await sleep(50);
  }
}

/** The names of a table's encrypted columns, if it has the shape that f2-pg gives. */
export async function encryptedColumns(session: Session, table: Relation): Promise<string[] | undefined> {
  const columns = await listColumns(session, table.oid);
  const own = [ROW_COLUMN, SEAL_COLUMN];
  const names = columns.map(({ name }) => name);
  const typed = columns.every(({ name, builtIn }) => builtIn === (name === ROW_COLUMN ? 'int8' : 'bytea'));
  const shaped = table.kind === 'r' && typed && own.every((name) => names.includes(name));
  return shaped ? names.filter((name) => !own.includes(name)) : undefined;
}

function allColumns(names: readonly string[]): Sql {
  return columnList([...names, ROW_COLUMN, SEAL_COLUMN]);
}

export async function createStoredTable(session: Session, table: TableName, names: readonly string[]): Promise<void> {
  const cells = sql.join(names.map((name) => sql`${sql.id(name)} bytea`));
  // Ciphertext does not compress, so a row stays whole for as long as it fits a page.
  await session.query(sql`
    CREATE TABLE ${tableId(table)} (${cells}, ${sql.id(ROW_COLUMN)} bigint NOT NULL, ${sql.id(SEAL_COLUMN)} bytea NOT NULL)
    WITH (toast_tuple_target = 8160)`);
}

/**
 * Loads stored rows, whose layout is that of binary COPY. `fresh` is for a table made in this transaction: its rows
 * are frozen, so that even a reader whose snapshot is older finds them all.
 */
export function loadStoredRows(
  session: Session,
  table: TableName,
  names: readonly string[],
  rows: AsyncIterable<Uint8Array>,
  fresh: boolean,
): Promise<number> {
  async function* framed(): AsyncGenerator<Uint8Array> {
    yield BINARY_HEADER;
    yield* rows;
    yield BINARY_TRAILER;
  }
  const options = fresh ? sql`FORMAT binary, FREEZE` : sql`FORMAT binary`;
  return session.copyIn(sql`COPY ${tableId(table)} (${allColumns(names)}) FROM STDIN (${options})`, framed());
}

export function readStoredRows(
  session: Session,
  table: TableName,
  columns: StoredColumn[],
  byNumber: boolean,
): AsyncGenerator<RowBatch> {
  const order = byNumber ? sql`ORDER BY ${sql.id(ROW_COLUMN)}` : sql``;
  const query = sql`SELECT ${allColumns(columns.map(({ name }) => name))} FROM ${tableId(table)} ${order}`;
  return binaryRows(session.copyOut(sql`COPY (${query}) TO STDOUT (FORMAT binary)`), {
    maxFieldBytes: [...columns.map(({ padding }) => NONCE_BYTES + padding.at(-1)!.width), NUMBER_BYTES, SEAL_BYTES],
    maxRowBytes: LIMITS.storedRowBytes,
    malformed: () => tampered(`${displayName(table)} holds a row that is malformed or too long.`),
  });
}

export async function countStoredRows(session: Session, table: TableName): Promise<number> {
  return (await session.one(sql<{ rows: number }>`SELECT count(*) AS rows FROM ${tableId(table)}`)).rows;
}

const DELETE_BATCH = 1_000_000;

export async function deleteStoredRows(session: Session, table: TableName, numbers: number[]): Promise<number> {
  let deleted = 0;
  for (let first = 0; first < numbers.length; first += DELETE_BATCH) {
    const batch = `{${numbers.slice(first, first + DELETE_BATCH).join()}}`;
    const { rows } = await session.one(sql<{ rows: number }>`
      WITH deleted AS (DELETE FROM ${tableId(table)} WHERE ${sql.id(ROW_COLUMN)} IN (SELECT unnest(${batch}::int8[])) RETURNING 1)
      SELECT count(*) AS rows FROM deleted`);
    deleted += rows;
  }
  return deleted;
}
