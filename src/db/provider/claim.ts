import { setTimeout as sleep } from 'node:timers/promises';
import { F2Error } from '../../core/errors.js';
import { tryLock, tryLocks } from '../postgres/advisory-lock.js';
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

const subjectOf = ({ schema, name }: TableName): string[] => ['table', schema, name];

export function tryClaim(session: Session, table: TableName): Promise<boolean> {
  return tryLock(session, ...subjectOf(table));
}

/** Long enough for the server to notice that a killed agent is gone. */
const CLAIM_WAIT_MS = 3000;

/** Keeps other runs off the tables until the transaction ends. Readers are not affected. */
export async function claimTable(session: Session, tables: TableName | TableName[]): Promise<void> {
  const deadline = Date.now() + CLAIM_WAIT_MS;
  const all = [tables].flat();
  // Of two runs on the same tables, the one that lacks the first takes no other.
  for (const group of [all.slice(0, 1), all.slice(1)]) {
    for (let open = group; open.length > 0;) {
      const taken = await tryLocks(session, open.map(subjectOf));
      open = open.filter((_, index) => !taken[index]);
      if (open.length > 0 && Date.now() > deadline) throw runInProgress(open[0]!);
      if (open.length > 0) await sleep(50);
    }
  }
  await refreshNames(session);
}
