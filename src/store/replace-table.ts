import { randomBytes } from 'node:crypto';
import { sql } from 'kysely';
import { isCustomized, listDependents } from '../definition/dependents.js';
import { refused } from '../errors.js';
import type { Relation } from '../postgres/catalog.js';
import { listGrants, replaceGrants } from '../postgres/grants.js';
import { RESERVED_PREFIX, ROW_COLUMN, SEAL_COLUMN } from '../postgres/names.js';
import type { Session } from '../postgres/session.js';
import { compile, displayName, tableId, type TableName } from '../postgres/sql.js';
import { createStoredTable, encryptedColumns, loadStoredRows } from './stored-table.js';

/** Puts a new version's rows in the place of the old, within the session's transaction. */
export interface Replacement {
  load(rows: AsyncIterable<Uint8Array>): Promise<number>;
  /** Takes whatever lock blocks readers, so it comes just before the commit. */
  finish(): Promise<void>;
}

export async function createStaging(session: Session, schema: string, names: string[]): Promise<TableName> {
  const staging = { schema, name: `${RESERVED_PREFIX}${randomBytes(8).toString('hex')}` };
  await createStoredTable(session, staging, names);
  return staging;
}

export async function dropTable(session: Session, table: TableName): Promise<void> {
  await session.query(sql`DROP TABLE ${tableId(table)}`);
}

export async function renameTable(session: Session, table: TableName, name: string): Promise<void> {
  await session.query(sql`ALTER TABLE ${tableId(table)} RENAME TO ${sql.id(name)}`);
}

export async function lockTable(
  session: Session,
  table: TableName,
  mode: 'EXCLUSIVE' | 'ACCESS EXCLUSIVE',
): Promise<void> {
  await session.query(sql`LOCK TABLE ${tableId(table)} IN ${sql.raw(mode)} MODE`);
}

/** Quickest, and it leaves no dead rows. Only the grants are carried over. */
function bySwapping(session: Session, table: TableName, old: Relation | undefined, names: string[]): Replacement {
  let staging: TableName;
  return {
    async load(rows) {
      staging = await createStaging(session, table.schema, names);
      return loadStoredRows(session, staging, names, rows, true);
    },
    async finish() {
      if (old) {
        await lockTable(session, old, 'ACCESS EXCLUSIVE');
        const kept = [null, ...names, ROW_COLUMN, SEAL_COLUMN];
        const grants = (await listGrants(session, compile(tableId(old)).sql)).filter(({ column }) =>
          kept.includes(column),
        );
        await replaceGrants(session, compile(tableId(staging)).sql, grants, false);
        await dropTable(session, old);
      }
      await renameTable(session, staging, table.name);
    },
  };
}

/** Keeps the table itself, and so all that hangs on it. TRUNCATE would block readers for the whole load. */
function byRefilling(session: Session, table: TableName, names: string[]): Replacement {
  return {
    async load(rows) {
      await session.query(sql`DELETE FROM ${tableId(table)}`);
      return loadStoredRows(session, table, names, rows, false);
    },
    finish: () => Promise.resolve(),
  };
}

/** Writes nothing yet. `old` is a table that f2-pg made. */
export async function prepareReplacement(
  session: Session,
  table: TableName,
  old: Relation | undefined,
  names: string[],
  warn: (message: string) => void,
): Promise<Replacement> {
  if (old && (await isCustomized(session, old.oid))) {
    if ((await encryptedColumns(session, old))?.join('\0') === names.join('\0'))
      return byRefilling(session, table, names);
    const dependents = await listDependents(session, old.oid);
    if (dependents.length > 0) {
      const problem = `The columns of ${displayName(table)} would change, and these depend on it: ${dependents.join('; ')}.`;
      throw refused('HAS_DEPENDENTS', problem, 'Drop them at the provider, and create them again afterwards.');
    }
    warn(`The columns of ${displayName(table)} change, so it is created anew: only its grants are kept.`);
  }
  return bySwapping(session, table, old, names);
}
