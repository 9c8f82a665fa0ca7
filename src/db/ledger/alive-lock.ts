// An agent that is killed cannot say so. So a run holds a lock in the ledger's database, which the server frees when the
// agent is gone, and whoever reads the ledger can tell without asking the provider.
import { randomInt } from 'node:crypto';
import { sql } from 'kysely';
import { Job } from '../job/job.js';
import type { Sql } from '../postgres/sql.js';

/** The first half of the lock's key: "f2pg" in ASCII. */
const LOCK_CLASS = 0x66327067;

/**
 * Returns the run's `alive_lock`, which is held until the job ends. Its transaction has no snapshot, so it holds no vacuum
 * back. A caller's pool may have no connection to spare, and gets no lock.
 */
export async function holdAliveLock(job: Job): Promise<number | undefined> {
  const { ledger, source = '' } = job.databases;
  if (typeof (ledger || source) !== 'string') return undefined;
  // A job of its own, since the lock must outlast the run's connections until the outcome is written.
  const holder = new Job({ ...job.databases, lockTimeout: job.lockTimeoutSeconds, signal: job.signal });
  job.defer(() => holder.end());
  const session = await holder.connect('ledger');
  const key = randomInt(2 ** 31);
  await holder.begin(session, 'write');
  await session.execute(`SELECT pg_advisory_xact_lock_shared(${LOCK_CLASS}, ${key})`);
  return key;
}

/** Whether the agent that took this lock is gone. A standby cannot see its primary's locks. */
export const isAgentGone = (aliveLock: Sql): Sql<boolean> => sql`(
  ${aliveLock} IS NOT NULL AND NOT pg_is_in_recovery() AND NOT EXISTS (
    SELECT FROM pg_locks WHERE locktype = 'advisory' AND (classid, objid, objsubid) = (${sql.lit(LOCK_CLASS)}, ${aliveLock}::oid, 2)))`;
