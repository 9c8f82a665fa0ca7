import { sql } from 'kysely';
import { refused } from '../../core/errors.js';
import { formatCount } from '../../core/limits.js';
import type { Session } from './session.js';

// Each table, index and other object that a transaction makes or drops holds a lock until the commit.

/** The lock table grows into shared memory that is to spare. Versions 13, 15 and 18 hold at least 1.65 times its size. */
const STRETCH = 1.5;

/** Refuses at once work that would run out of lock slots. */
export async function checkLockSlots(session: Session, needed: number, work: string): Promise<void> {
  // No server has fewer.
  if (needed < 100) return;
  const { perTransaction, processes } = await session.one(sql<{ perTransaction: number; processes: number }>`
    SELECT pg_catalog.current_setting('max_locks_per_transaction')::int AS "perTransaction", pg_catalog.sum(setting::int)::int AS processes
    FROM pg_catalog.pg_settings
    WHERE name IN ('max_connections', 'autovacuum_max_workers', 'max_worker_processes', 'max_wal_senders', 'max_prepared_transactions')`);
  if (needed <= STRETCH * perTransaction * processes) return;
  const enough = 64 * Math.ceil(needed / processes / 64);
  throw refused(
    'TOO_MANY_LOCKS',
    `${work} takes about ${formatCount(needed)} locks in one transaction, and max_locks_per_transaction is ${perTransaction} at ${session.address}.`,
    `Set it to ${enough} and restart the server, or take fewer tables at a time.`,
  );
}
