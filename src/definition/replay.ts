// Every definition here must be our own capture, or come from an authenticated manifest.
import { sql } from 'kysely';
import { F2Error } from '../errors.js';
import type { Access } from '../manifest/definition-schema.js';
import { replaceGrants } from '../postgres/grants.js';
import type { Session } from '../postgres/session.js';
import { quoteName } from '../postgres/sql.js';
import { serverFacts } from '../postgres/transaction.js';

/** Whether the server turned a statement down for one of these reasons, or for any that a second try would meet too. */
export function isRejection(error: unknown, states = /./): error is F2Error {
  return error instanceof F2Error && !error.transient && states.test(error.sqlState ?? '');
}

/**
 * Definitions are printed with every name qualified, except for the operator of IS DISTINCT FROM and its like. That, the
 * bodies of users' functions and event triggers all need a search path: the role's, and then `schemas`.
 */
export async function withDefinitionPath<T>(session: Session, schemas: string[], work: () => Promise<T>): Promise<T> {
  const { searchPath } = await serverFacts(session);
  const path = [searchPath, ...[...new Set(schemas)].map(quoteName)].filter((entry) => entry.trim()).join(', ');
  const { before } = await session.one(sql<{ before: string }>`
    SELECT pg_catalog.current_setting('search_path') AS before, pg_catalog.set_config('search_path', ${path}, true),
           pg_catalog.set_config('check_function_bodies', 'off', true)`);
  // After a failure the transaction or savepoint is rolled back, and the setting with it.
  const result = await work();
  await session.query(sql`SELECT pg_catalog.set_config('search_path', ${before}, true)`);
  await session.execute('SET LOCAL default_tablespace TO DEFAULT');
  return result;
}

export async function runAll(session: Session, statements: string[]): Promise<void> {
  if (statements.length > 0) await session.execute(statements.join(';\n'));
}

export async function restoreAccess(session: Session, access: (Access | undefined)[]): Promise<void> {
  for (const { relation, grants, isRoutine } of access.flatMap((entry) => entry ?? []))
    await replaceGrants(session, relation, grants, true, isRoutine ? 'ROUTINE' : 'TABLE');
}
