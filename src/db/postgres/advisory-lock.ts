// Transaction-level locks: they end with the transaction, so no crash leaves one behind and poolers allow them.
import { createHash } from 'node:crypto';
import { sql } from 'kysely';
import type { Session } from './session.js';
import { refreshNames } from './transaction.js';

function keyOf(subject: string[]): string {
  return String(
    createHash('sha256')
      .update(JSON.stringify(['f2-pg', ...subject]))
      .digest()
      .readBigInt64BE(),
  );
}

/** Whether each lock was taken. */
export async function tryLocks(session: Session, subjects: string[][]): Promise<boolean[]> {
  const rows = await session.query(sql<{ locked: boolean }>`
    SELECT pg_catalog.pg_try_advisory_xact_lock(key) AS locked FROM pg_catalog.unnest(${subjects.map(keyOf)}::int8[]) AS key`);
  return rows.map(({ locked }) => locked);
}

export async function tryLock(session: Session, ...subject: string[]): Promise<boolean> {
  return (await tryLocks(session, [subject]))[0]!;
}

/** Many may hold it at once. Whoever then tries for the same subject learns that some do. */
export async function shareLock(session: Session, ...subject: string[]): Promise<void> {
  await session.query(sql`SELECT pg_catalog.pg_advisory_xact_lock_shared(${keyOf(subject)}::int8)`);
}

export async function waitForLock(session: Session, ...subject: string[]): Promise<void> {
  await session.query(sql`SELECT pg_catalog.pg_advisory_xact_lock(${keyOf(subject)}::int8)`);
  await refreshNames(session);
}
