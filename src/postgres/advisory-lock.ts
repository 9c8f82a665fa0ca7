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

export async function tryLock(session: Session, ...subject: string[]): Promise<boolean> {
  const query = sql<{
    locked: boolean;
  }>`SELECT pg_catalog.pg_try_advisory_xact_lock(${keyOf(subject)}::int8) AS locked`;
  return (await session.one(query)).locked;
}

export async function waitForLock(session: Session, ...subject: string[]): Promise<void> {
  await session.query(sql`SELECT pg_catalog.pg_advisory_xact_lock(${keyOf(subject)}::int8)`);
  await refreshNames(session);
}
