// A long load is committed in parts to a staged table, which no reader looks at. A sealed note says which rows are whole.
import { createHash } from 'node:crypto';
import { sql } from 'kysely';
import { F2Error } from '../../core/errors.js';
import { tryLock } from '../postgres/advisory-lock.js';
import { RELATIONS } from '../postgres/catalog.js';
import { RESERVED_PREFIX } from '../postgres/names.js';
import type { Session } from '../postgres/session.js';
import { tableId, type TableName } from '../postgres/sql.js';
import { inSavepoint } from '../postgres/transaction.js';
import { StoreEntries } from './entries.js';
import { dropTable } from './stored-table.js';

const PREFIX = `${RESERVED_PREFIX}staged_`;

const prefixFor = ({ name }: TableName): string =>
  `${PREFIX}${createHash('sha256').update(name).digest('hex').slice(0, 24)}_`;

/** The name says what it is for and when it was begun, so that any run can tell when it has been abandoned. */
export function newStagedName(table: TableName, now: Date): TableName {
  return { schema: table.schema, name: `${prefixFor(table)}${now.getTime()}` };
}

export const isStagedFor = (staged: TableName, table: TableName): boolean => staged.name.startsWith(prefixFor(table));

export const stagedSince = ({ name }: TableName): number => Number(name.split('_').at(-1));

export function listStaged(session: Session, schema: string): Promise<TableName[]> {
  return session.query(sql<TableName>`
    SELECT nspname AS schema, relname AS name FROM ${RELATIONS}
    WHERE (nspname, relkind) = (${schema}, 'r') AND starts_with(relname::text, ${PREFIX}) AND pg_has_role(relowner, 'USAGE')
    ORDER BY relname`);
}

/** Keeps other runs from clearing it away, until the transaction ends. */
export const claimStaged = (session: Session, { schema, name }: TableName): Promise<boolean> =>
  tryLock(session, 'staged', schema, name);

/** False if someone, such as a dump, is reading it, or if it is gone. */
export function lockIfFree(session: Session, table: TableName): Promise<boolean> {
  return inSavepoint(session, true, () => session.query(sql`LOCK TABLE ${tableId(table)} NOWAIT`)).then(
    () => true,
    (error: unknown) => {
      if (!(error instanceof F2Error && ['55P03', '42P01'].includes(error.sqlState ?? ''))) throw error;
      return false;
    },
  );
}

/** With its note, unless it is in use. A later run tries again. */
export async function discardStaged(session: Session, staged: TableName): Promise<void> {
  if (!(await claimStaged(session, staged)) || !(await lockIfFree(session, staged))) return;
  const entries = new StoreEntries(session, staged.schema);
  entries.remove([staged.name]);
  await entries.flush();
  await dropTable(session, staged);
}
