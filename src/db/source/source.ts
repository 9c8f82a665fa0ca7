import { sql } from 'kysely';
import { isRejection } from '../ddl/replay.js';
import { F2Error, refused } from '../../core/errors.js';
import { formatBytes, LIMITS } from '../../core/limits.js';
import type { Column, Layout, Relation } from '../postgres/catalog.js';
import { binaryRows } from '../postgres/copy/binary.js';
import { parseLines, TAB, wholeLines } from '../../core/rows/copy-text.js';
import { isLargeObjects } from '../postgres/names.js';
import type { Session } from '../postgres/session.js';
import { columnList, displayName, literal, type Sql, tableId, type TableName } from '../postgres/sql.js';
import type { RowBatch } from '../../core/rows/row-batch.js';
import { binaryKey } from './expressions.js';
import { LARGE_OBJECT_ROWS } from './large-objects.js';

/** The rows and columns to read from a table, in a transaction that sees one state of it. */
export interface Source extends Layout {
  session: Session;
  table: Relation;
  columns: Column[];
  /** The user's condition, and one that leaves out the excluded partitions. */
  where?: string;
  /** The only tables of its family in which rows can meet `where`, if the others are not to be touched at all. */
  parts?: TableName[];
  /** Without the rows of tables that inherit from it. */
  only?: boolean;
  /** What follows FROM in each of some queries, whose rows `readAllText` gives in turn, in place of the table's. */
  readFrom?: Sql[];
  /** The default is UTC. */
  timeZone?: string;
  encoding: string;
  uniqueKeys: string[][];
}

/** What follows FROM. The line break ends any comment in the condition. */
export function rowsOf({ table, columns, where, only, parts }: Source): Sql {
  const from = isLargeObjects(table) ? LARGE_OBJECT_ROWS : only ? sql`ONLY ${tableId(table)}` : tableId(table);
  if (where === undefined) return from;
  if (parts?.length === 0) return sql`(SELECT ${sql.join(columns.map(nullOf))} WHERE false) AS selected`;
  const selects = (parts?.map((part) => sql`ONLY ${tableId(part)} AS ${sql.id(table.name)}`) ?? [from]).map(
    (each) => sql`SELECT ${selectList(columns)} FROM ${each} WHERE (${sql.raw(where)}\n)`,
  );
  return sql`(${sql.join(selects, sql` UNION ALL `)}) AS selected`;
}

/** A type that is not built in is only ever read as text, and may be in a schema that the role cannot use. */
function nullOf({ name, builtIn }: Column): Sql {
  return sql`NULL::${sql.id('pg_catalog', builtIn ?? 'text')} AS ${sql.id(name)}`;
}

export function selectList(columns: Column[]): Sql {
  return columnList(columns.map(({ name }) => name));
}

function tooLarge(source: Source, column: Column | undefined): F2Error {
  const table = displayName(source.table);
  const problem = column
    ? `A value in the column "${column.name}" of ${table} is longer than ${formatBytes(LIMITS.valueBytes)} as text.`
    : `A row of ${table} is longer than ${formatBytes(LIMITS.rowBytes)} as text.`;
  return refused('VALUE_TOO_LARGE', problem, 'Leave it out with --exclude or --where.');
}

const PLAINTEXT = { valueBytes: LIMITS.valueBytes, rowBytes: LIMITS.rowBytes };
/** The longest ciphertext, in hex. */
export const ANY_TEXT = { valueBytes: 2 * LIMITS.valueBytes + 256, rowBytes: 2 * LIMITS.storedRowBytes };

/** Streams a query's rows in canonical text: the source's columns, then `extra` more cells. */
export async function* readText(source: Source, query: Sql, extra = 0, limits = PLAINTEXT): AsyncGenerator<RowBatch> {
  const { columns } = source;

  const lineTooLong = (start: Buffer): Error => {
    const cells = start.subarray(0, limits.rowBytes);
    for (let column = 0, at = 0; at < cells.length; column++) {
      const end = cells.includes(TAB, at) ? cells.indexOf(TAB, at) : cells.length;
      if (end - at > limits.valueBytes) return tooLarge(source, columns[column]);
      at = end + 1;
    }
    return tooLarge(source, undefined);
  };
  const chunks = source.session.copyOut(sql`COPY (${query}) TO STDOUT (ENCODING ${literal(source.encoding)})`);
  for await (const lines of wholeLines(chunks, limits.rowBytes, lineTooLong)) {
    const batch = parseLines(lines, columns.length + extra);
    if (lines.length > limits.valueBytes) {
      const cell = batch.ends.findIndex((end, index) => end - batch.starts[index]! > limits.valueBytes);
      if (cell >= 0) throw tooLarge(source, columns[cell % batch.columnCount]);
    }
    yield batch;
  }
}

/** The server does not say which column raised an error. */
function blameVirtual({ table, columns }: Source, error: unknown): unknown {
  const names = columns.flatMap(({ name, virtual }) => (virtual ? `"${name}"` : []));
  if (names.length === 0 || !isRejection(error, /^22/)) return error;
  const problem = `${displayName(table)} cannot be read, most likely for its virtual column ${names.join(' or ')}. ${error.problem}`;
  return new F2Error(
    error.kind,
    error.code,
    problem,
    'Mend the rows or the expression, or leave the column out with --exclude.',
  );
}

export async function* readAllText(source: Source): AsyncGenerator<RowBatch> {
  try {
    for (const from of source.readFrom ?? [rowsOf(source)])
      yield* readText(source, sql`SELECT ${selectList(source.columns)} FROM ${from}`);
  } catch (error) {
    throw blameVirtual(source, error);
  }
}

/** Streams the rows in a form that is only good for comparing cells. Unlike text, it does not double a ciphertext. */
export function copyKeys(source: Source): AsyncGenerator<Buffer> {
  const keys = sql.join(source.columns.map((column) => binaryKey(column, source.encoding)));
  return source.session.copyOut(sql`COPY (SELECT ${keys} FROM ${rowsOf(source)}) TO STDOUT (FORMAT binary)`);
}

export function parseKeys(source: Source, chunks: AsyncIterable<Buffer> | Iterable<Buffer>): AsyncGenerator<RowBatch> {
  return binaryRows(chunks, {
    // A ciphertext is a little longer than the longest value.
    maxFieldBytes: source.columns.map(() => LIMITS.valueBytes + 64),
    maxRowBytes: LIMITS.storedRowBytes,
    malformed: (field) =>
      field === undefined
        ? new F2Error(
            source.session.side,
            'SERVER_ERROR',
            'The server sent malformed rows.',
            'Check the connection to it.',
          )
        : tooLarge(source, source.columns[field]),
  });
}

export async function countRows(source: Source): Promise<number> {
  return (await source.session.one(sql<{ rows: number }>`SELECT pg_catalog.count(*) AS rows FROM ${rowsOf(source)}`))
    .rows;
}

export function expectedRows({ where, estimatedRows }: Source): number | undefined {
  return (where === undefined && estimatedRows) || undefined;
}
