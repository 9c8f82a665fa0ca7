import { setTimeout as sleep } from 'node:timers/promises';
import { F2Error } from '../errors.js';
import { tryLock } from '../postgres/advisory-lock.js';
import type { Session } from '../postgres/session.js';
import { displayName, type TableName } from '../postgres/sql.js';
import { refreshNames } from '../postgres/transaction.js';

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
  await refreshNames(session);
}
