import { sql } from 'kysely';
import { refused } from '../../core/errors.js';
import { LOCALE } from '../ddl/database/own-settings.js';
import {
  type Column,
  columnsOfTable,
  describeRelations,
  type Layout,
  layoutOfTable,
  type Relation,
  tableNotFound,
  uniqueKeysOf,
  withFamily,
} from '../postgres/catalog.js';
import { isLargeObjects } from '../postgres/names.js';
import { type OwnedSequence, ownedSequences } from '../postgres/sequences.js';
import type { Session } from '../postgres/session.js';
import { displayName, rowsAsJson, type TableName } from '../postgres/sql.js';
import { serverFacts } from '../postgres/transaction.js';
import { typeDefinitions } from '../postgres/type-definitions.js';
import { LARGE_OBJECT_COLUMNS } from './large-objects.js';
import type { Source } from './source.js';

/** What the catalog says of a table. */
export interface Described extends Relation {
  columns: Column[];
  keys: { columns: string[] }[];
  layout: Layout;
  primaryKey: string[];
  sequences: OwnedSequence[];
  /** Whether `SELECT *` would also give the rows of tables that inherit from it. */
  hasHeirs: boolean;
  hasRowSecurity: boolean;
  locale: string;
  types: { statement: string }[];
  /** Whether the server is a standby, and the table or one of its family is unlogged. */
  hasUnavailableRows: boolean;
}

const OID = sql`c.oid`;

/** By their names, which may have passed to other tables while the session waited for its locks. One query serves all. */
export async function describeLocked(session: Session, locked: TableName[]): Promise<Described[]> {
  const found = await describeRelations<Described>(
    session,
    locked,
    sql`
    ${rowsAsJson(columnsOfTable(OID))} AS columns, ${rowsAsJson(uniqueKeysOf(OID))} AS keys,
    ${rowsAsJson(layoutOfTable(OID))} -> 0 AS layout, ${rowsAsJson(ownedSequences(OID))} AS sequences,
    to_json(ARRAY(SELECT attname FROM pg_constraint JOIN pg_attribute ON attrelid = conrelid AND attnum = ANY (conkey)
      WHERE (conrelid, contype, condeferrable) = (c.oid, 'p', false) ORDER BY attnum)) AS "primaryKey",
    c.relkind = 'r' AND EXISTS (SELECT FROM pg_inherits WHERE inhparent = c.oid) AS "hasHeirs", c.relrowsecurity AS "hasRowSecurity",
    (${LOCALE}) AS locale, ${rowsAsJson(typeDefinitions(sql`SELECT atttypid FROM pg_attribute WHERE attrelid = ${OID}`))} AS types,
    pg_is_in_recovery() AND EXISTS (
      ${withFamily(OID)} SELECT FROM family JOIN pg_class member USING (oid) WHERE member.relpersistence = 'u') AS "hasUnavailableRows"`,
  );
  return found.map((table, index) => {
    if (!table || !'rpvmf'.includes(table.kind)) throw tableNotFound(session, locked[index]!);
    if (!isLargeObjects(table)) return table;
    return { ...table, columns: LARGE_OBJECT_COLUMNS, keys: [], layout: { estimatedRows: 0, isLocal: true } };
  });
}

/** `pick` chooses among the table's columns. */
export async function asSource(
  session: Session,
  described: Described,
  pick: (columns: Column[]) => Column[],
  where?: string,
): Promise<Source> {
  const { oid, schema, name, kind, readable, partlyReadable, keys, layout } = described;
  const table = { oid, schema, name, kind, readable, partlyReadable };
  const columns = pick(described.columns);
  if (columns.length === 0)
    throw refused(
      'NO_COLUMNS',
      `${displayName(table)} has no columns to read.`,
      'Choose a table, or a selection, that has some.',
    );
  const { encoding } = await serverFacts(session);
  return { session, table, columns, where, encoding, uniqueKeys: keys.map((key) => key.columns), ...layout };
}

export async function describeSource(
  session: Session,
  locked: TableName,
  pick: (columns: Column[]) => Column[],
  where?: string,
): Promise<Source> {
  return asSource(session, (await describeLocked(session, [locked]))[0]!, pick, where);
}
