import { sql } from 'kysely';
import { refused } from '../../core/errors.js';
import type { SequenceFacts, StoredColumn } from '../../core/format/manifest/layout-schema.js';
import { findRelation } from '../postgres/catalog.js';
import { ROW_COLUMN, type SpelledName } from '../postgres/names.js';
import type { Session } from '../postgres/session.js';
import { columnList, compile, displayName, literal, type Sql, tableId, type TableName } from '../postgres/sql.js';
import { define, serverFacts } from '../postgres/transaction.js';

const SERIALS: Record<string, string> = { smallint: 'smallserial', integer: 'serial', bigint: 'bigserial' };

/** Where CREATE TABLE would put this name. It must be free. */
export async function placeNewTable(session: Session, spelled: SpelledName): Promise<TableName> {
  const { current } = await session.one(sql<{ current: string | null }>`SELECT pg_catalog.current_schema() AS current`);
  const schema = spelled.schema ?? current;
  if (schema === null)
    throw refused('INVALID_OPTION', 'The search path has no schema to create a table in.', 'Write SCHEMA.TABLE.');
  const table = { schema, name: spelled.name };
  if (await findRelation(session, table)) {
    throw refused(
      'ALREADY_EXISTS',
      `${displayName(table)} already exists.`,
      'Choose another name: f2-pg never overwrites a table.',
    );
  }
  return table;
}

/** IF NOT EXISTS would ask for CREATE on the database even when the schema is there. Returns whether it was made. */
export async function createSchemaIfMissing(session: Session, schema: string): Promise<boolean> {
  const found = await session.query(sql`SELECT 1 FROM pg_catalog.pg_namespace WHERE nspname = ${schema}`);
  if (found.length === 0) await define(session, sql`CREATE SCHEMA ${sql.id(schema)}`);
  return found.length === 0;
}

export async function checkTypesExist(
  session: Session,
  columns: Pick<StoredColumn, 'type' | 'collation'>[],
): Promise<void> {
  const wanted = JSON.stringify(columns.map(({ type, collation }) => ({ type, collation })));
  const missing = await session.query(sql<{ name: string }>`
    WITH wanted AS (SELECT * FROM pg_catalog.json_to_recordset(${wanted}) AS w (type text, "collation" text))
    SELECT 'type ' || type AS name FROM wanted WHERE pg_catalog.to_regtype(type) IS NULL
    UNION SELECT 'collation ' || "collation" FROM wanted WHERE pg_catalog.to_regcollation("collation") IS NULL AND "collation" IS NOT NULL
    ORDER BY 1`);
  if (missing.length === 0) return;
  const problem = `${session.address} lacks the ${missing.map(({ name }) => name).join(', the ')}.`;
  throw refused('TYPE_MISSING', problem, 'Create what is missing there, or decrypt with --output.');
}

function columnDefinition({ name, type, collation, notNull, sequence }: StoredColumn): Sql {
  const generated = sequence?.kind === 'always' ? 'ALWAYS' : 'BY DEFAULT';
  const parts = [
    sequence?.kind === 'serial' ? SERIALS[type] : type,
    collation && `COLLATE ${collation}`,
    notNull && 'NOT NULL',
    sequence && sequence.kind !== 'serial' && `GENERATED ${generated} AS IDENTITY (${sequence.options})`,
  ];
  return sql`${sql.id(name)} ${sql.raw(parts.filter(Boolean).join(' '))}`;
}

/** Whether a plain table can give a column its sequence back: `serial` stands only for these. */
export function canRestoreSequence({ type, notNull }: Pick<StoredColumn, 'type' | 'notNull'>): boolean {
  return notNull && Object.hasOwn(SERIALS, type);
}

/** A table with the source's columns, and none of its constraints or indexes. `columns` are authenticated. */
export async function createPlainTable(
  session: Session,
  table: TableName,
  columns: StoredColumn[],
  withRowId: boolean,
): Promise<void> {
  const rowId = withRowId ? [sql`${sql.id(ROW_COLUMN)} bigint`] : [];
  await define(
    session,
    sql`CREATE TABLE ${tableId(table)} (${sql.join([...columns.map(columnDefinition), ...rowId])})`,
  );
}

/** `freeze` needs an ordinary table that was made in the current subtransaction. */
export async function loadLines(
  session: Session,
  table: TableName,
  names: string[],
  encoding: string,
  lines: AsyncIterable<Buffer>,
  { freeze = true } = {},
): Promise<number> {
  const list = names.length > 0 ? sql`(${columnList(names)})` : sql``;
  // The server would take SQL_ASCII unchecked, and then hold text that is not valid in its encoding.
  const sent = encoding === 'SQL_ASCII' ? (await serverFacts(session)).encoding : encoding;
  return session.copyIn(
    sql`COPY ${tableId(table)} ${list} FROM STDIN (FREEZE ${sql.lit(freeze)}, ENCODING ${literal(sent)})`,
    lines,
  );
}

export async function resumeSequence(
  session: Session,
  table: TableName,
  column: string,
  sequence: SequenceFacts,
): Promise<void> {
  const { name } = await session.one(sql<{ name: string }>`
    SELECT pg_catalog.pg_get_serial_sequence(${compile(tableId(table)).sql}, ${column}) AS name`);
  if (sequence.kind === 'serial') await session.execute(`ALTER SEQUENCE ${name} AS bigint ${sequence.options} RESTART`);
  const { position, ascending } = sequence;
  if (position) await session.query(sql`SELECT pg_catalog.setval(${name}, ${position.value}, ${position.called})`);
  else {
    await session.query(sql`
      SELECT pg_catalog.setval(seqrelid, last) FROM pg_catalog.pg_sequence,
        (SELECT ${sql.raw(ascending ? 'max' : 'min')}(${sql.id(column)}) AS last FROM ${tableId(table)}) AS used
      WHERE seqrelid = ${name}::regclass AND last BETWEEN seqmin AND seqmax`);
  }
}
