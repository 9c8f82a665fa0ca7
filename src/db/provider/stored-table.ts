import { randomBytes } from 'node:crypto';
import { sql } from 'kysely';
import { refused } from '../../core/errors.js';
import { type Column, columnsOfTable, describeRelations, type Relation } from '../postgres/catalog.js';
import { revokeDefaults } from '../postgres/grants.js';
import { COPY_COLUMN, RESERVED_PREFIX, ROW_COLUMN, SEAL_COLUMN } from '../postgres/names.js';
import type { Session } from '../postgres/session.js';
import { rowsAsJson, type Sql, tableId, type TableName } from '../postgres/sql.js';
import { define } from '../postgres/transaction.js';
import { GUARD_TRIGGER } from './guard.js';
import { hasSpareRoom, namedCells, PACK_PREFIX } from './stored-cells.js';

export function checkStorable(columns: Column[]): void {
  const reserved = columns.find(({ name }) => name.startsWith(RESERVED_PREFIX));
  if (reserved) {
    const problem = `The column "${reserved.name}" begins with ${RESERVED_PREFIX}, as f2-pg's own columns do.`;
    throw refused(
      'RESERVED_COLUMN',
      problem,
      'If the table is not encrypted already, rename the column or --exclude it. Among whole schemas, use --exclude-table.',
    );
  }
}

/** A table that has f2-pg's number and seal. */
export interface StoredShape {
  /** The columns that hold cells, and any that someone added. */
  columns: Column[];
  hasCopyColumn: boolean;
  isGuarded: boolean;
}

/** In the order of `names`. Undefined for what is no such table. */
export async function findShapes(
  session: Session,
  names: TableName[],
): Promise<((Relation & StoredShape) | undefined)[]> {
  const found = await describeRelations<Omit<StoredShape, 'hasCopyColumn'>>(
    session,
    names,
    sql`
    ${rowsAsJson(columnsOfTable(sql`c.oid`))} AS columns,
    EXISTS (SELECT FROM pg_trigger WHERE (tgrelid, tgname) = (c.oid, ${GUARD_TRIGGER})) AS "isGuarded"`,
  );
  return found.map((table) => {
    const has = (name: string, type: string): boolean =>
      table!.columns.some((column) => column.name === name && column.builtIn === type);
    if (table?.kind !== 'r' || !has(ROW_COLUMN, 'int8') || !has(SEAL_COLUMN, 'bytea')) return undefined;
    const columns = table.columns.filter(
      ({ name }) => !name.startsWith(RESERVED_PREFIX) || name.startsWith(PACK_PREFIX),
    );
    return { ...table, columns, hasCopyColumn: has(COPY_COLUMN, 'bytea') };
  });
}

export async function findShape(session: Session, name: TableName): Promise<(Relation & StoredShape) | undefined> {
  return (await findShapes(session, [name]))[0];
}

export async function listSealedTables(session: Session, schema: string): Promise<string[]> {
  const tables = await session.query(sql<{ name: string }>`
    SELECT relname AS name FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace JOIN pg_attribute ON attrelid = c.oid
    WHERE (nspname, relkind, attname) = (${schema}, 'r', ${SEAL_COLUMN}) ORDER BY 1`);
  return tables.map(({ name }) => name);
}

/** The columns that someone added to a stored table, beside those that were `written`. */
export function addedColumns(shape: StoredShape, written: { name: string; packed?: boolean }[]): string[] {
  const cells = new Set(namedCells(written).map(({ name }) => name));
  return shape.columns.map(({ name }) => name).filter((name) => !cells.has(name));
}

/** It has no default: pg_dump prints that of a table which was swapped under it as nothing, and the dump does not restore. */
export const COPY_COLUMN_DEFINITION = cellDefinition(COPY_COLUMN);

export function cellDefinition(name: string): Sql {
  return sql`${sql.id(name)} pg_catalog.bytea`;
}

/** With `generated`, that column is a stored copy of one more of ours. */
export async function createStoredTable(
  session: Session,
  table: TableName,
  names: readonly string[],
  generated?: { name: string; from: string },
): Promise<void> {
  const columns = [
    ...names.map((name) =>
      name === generated?.name
        ? sql`${cellDefinition(name)} GENERATED ALWAYS AS (${sql.id(generated.from)}) STORED`
        : cellDefinition(name),
    ),
    sql`${sql.id(ROW_COLUMN)} bigint NOT NULL`,
    sql`${cellDefinition(SEAL_COLUMN)} NOT NULL`,
    ...(hasSpareRoom(names.length) ? [COPY_COLUMN_DEFINITION] : []),
    ...(generated ? [cellDefinition(generated.from)] : []),
  ];
  await define(
    session,
    // Ciphertext does not compress, so a row stays whole for as long as it fits a page.
    sql`CREATE TABLE ${tableId(table)} (${sql.join(columns)}) WITH (toast_tuple_target = 8160)`,
    // A publication that takes in the table would otherwise forbid deleting from it.
    sql`ALTER TABLE ${tableId(table)} REPLICA IDENTITY FULL`,
  );
  await revokeDefaults(session, 'TABLE', tableId(table));
}

export function stagingName(schema: string): TableName {
  return { schema, name: `${RESERVED_PREFIX}${randomBytes(8).toString('hex')}` };
}

export async function dropTable(session: Session, table: TableName): Promise<void> {
  await define(session, sql`DROP TABLE ${tableId(table)}`);
}

export async function renameTable(session: Session, table: TableName, name: string): Promise<void> {
  await define(session, sql`ALTER TABLE ${tableId(table)} RENAME TO ${sql.id(name)}`);
}

export async function lockTable(
  session: Session,
  tables: TableName | TableName[],
  mode: 'EXCLUSIVE' | 'ACCESS EXCLUSIVE',
): Promise<void> {
  await session.query(sql`LOCK TABLE ${sql.join([tables].flat().map(tableId))} IN ${sql.raw(mode)} MODE`);
}
