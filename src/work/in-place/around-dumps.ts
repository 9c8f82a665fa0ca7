// pg_dump takes its snapshot first, and then locks and copies tables by name. One that began before a swap's commit would
// pair the old definition with the new table.
import { setTimeout as sleep } from 'node:timers/promises';
import { sql } from 'kysely';
import { F2Error } from '../../core/errors.js';
import type { Session } from '../../db/postgres/session.js';
import type { Job } from '../../db/job/job.js';

const ATTEMPTS = 4;
const POLL_MS = 50;
const DEADLOCK = '40P01';

/** A dump that is copying rows has all the locks that it wants, so it matters only if it has one of our tables. */
async function isDumping(session: Session): Promise<boolean> {
  await session.execute('SELECT pg_stat_clear_snapshot()');
  const dumps = await session.query(sql`
    SELECT FROM pg_stat_activity a
    WHERE datname = current_database() AND application_name = 'pg_dump' AND pid <> pg_backend_pid()
      AND (coalesce(query, '') !~ '^(COPY|DECLARE|FETCH) ' OR EXISTS (
        SELECT FROM pg_locks WHERE pid = a.pid AND relation IN (SELECT relation FROM pg_locks WHERE pid = pg_backend_pid() AND mode = 'ExclusiveLock')))`);
  return dumps.length > 0;
}

/** Returns false if a dump outlasts --lock-timeout. */
async function letDumpsPass(job: Job, session: Session): Promise<boolean> {
  const deadline = Date.now() + 1000 * (job.lockTimeoutSeconds || Infinity);
  while (await isDumping(session)) {
    if (Date.now() > deadline) return false;
    await sleep(POLL_MS);
  }
  return true;
}

/**
 * Runs the work that locks readers out. If a dump has begun by its end, it is undone, the dump gets the whole old version,
 * and it is done again. Commit straight afterwards.
 */
export async function swapAroundDumps<T>(job: Job, session: Session, swap: () => Promise<T>): Promise<T> {
  for (let attempt = 1; ; attempt++) {
    const isLast = !(await letDumpsPass(job, session)) || attempt === ATTEMPTS;
    await session.execute('SAVEPOINT f2_swap');
    try {
      const result = await swap();
      if (!(await isDumping(session))) return result;
      if (isLast) {
        job.warn('A pg_dump was still running. If it takes in these tables, do not rely on it: run it again.');
        return result;
      }
    } catch (error) {
      // A dump locks tables in an order of its own.
      if (isLast || !(error instanceof F2Error) || error.sqlState !== DEADLOCK || !session.isUsable) throw error;
    }
    await session.execute('ROLLBACK TO f2_swap; RELEASE f2_swap');
  }
}
