import { sql } from 'kysely';
import { refused } from '../../core/errors.js';
import type { Session } from './session.js';
import { compile, literal, type Sql } from './sql.js';
import { foldCase } from './names.js';

const OLDEST_SERVER = 130000;

export interface ServerFacts {
  version: number;
  encoding: string;
  searchPath: string;
  timeZone: string;
  /** Whether the server's system can notice, in mid-query, that the client is gone. */
  detectsHangUp: boolean;
  commitsDurably: boolean;
}

const factsOf = new WeakMap<Session, ServerFacts>();

export async function serverFacts(session: Session): Promise<ServerFacts> {
  const facts =
    factsOf.get(session) ??
    (await session.one(sql<ServerFacts>`
      SELECT pg_catalog.current_setting('server_version_num')::int AS version,
             pg_catalog.current_setting('server_encoding') AS encoding,
             pg_catalog.current_setting('search_path') AS "searchPath", pg_catalog.current_setting('TimeZone') AS "timeZone",
             pg_catalog.version() ~ 'linux' AS "detectsHangUp",
             pg_catalog.current_setting('synchronous_commit') <> 'off' AS "commitsDurably"`));
  if (facts.version < OLDEST_SERVER) {
    const problem = `The ${session.side} runs PostgreSQL ${Math.floor(facts.version / 10000)}.`;
    throw refused('SERVER_TOO_OLD', problem, `Use version ${OLDEST_SERVER / 10000} or later.`);
  }
  factsOf.set(session, facts);
  return facts;
}

/** What makes a value's text the same for every role, and keeps long work from being cut off. */
const PINNED = {
  statement_timeout: '0',
  idle_in_transaction_session_timeout: '0',
  row_security: 'off',
  client_encoding: 'UTF8',
  client_min_messages: 'error',
  DateStyle: 'ISO, YMD',
  IntervalStyle: 'postgres',
  TimeZone: 'UTC',
  extra_float_digits: '3',
  bytea_output: 'hex',
  lc_monetary: 'C',
  xmloption: 'content',
  array_nulls: 'on',
  standard_conforming_strings: 'on',
  quote_all_identifiers: 'off',
  transform_null_equals: 'off',
  // Our queries scan once or read the catalog, and compiling them takes longer than it saves.
  jit: 'off',
};

export interface TransactionOptions {
  /** `snapshot` is read-only and sees one state throughout; `write` sees each commit of others. */
  mode: 'snapshot' | 'write';
  lockTimeoutSeconds: number;
}

/**
 * Begins a transaction without taking its snapshot, so that a lock can come first. Every setting is local to it:
 * that is what a transaction pooler allows, and it leaves the caller's pool as it was.
 */
export async function begin(session: Session, { mode, lockTimeoutSeconds }: TransactionOptions): Promise<void> {
  const { version, detectsHangUp, commitsDurably } = await serverFacts(session);
  const settings = {
    ...PINNED,
    search_path: 'pg_catalog',
    lock_timeout: String(Math.ceil(lockTimeoutSeconds * 1000)),
    ...(version >= 140000 && detectsHangUp && { client_connection_check_interval: '500' }),
    ...(!commitsDurably && { synchronous_commit: 'local' }),
    ...(version >= 170000 && { transaction_timeout: '0' }),
  };
  const level = mode === 'snapshot' ? 'REPEATABLE READ READ ONLY' : 'READ COMMITTED';
  session.inTransaction = true;
  await session.execute(`BEGIN ISOLATION LEVEL ${level}; ${setLocal(settings)}`);
}

export function setLocal(settings: Record<string, string>): string {
  const statements = Object.entries(settings).map(
    ([name, value]) => sql`SET LOCAL ${sql.id(name)} = ${literal(value)}`,
  );
  return compile(sql.join(statements, sql`; `)).sql;
}

/** For DDL that `onRolePath` cannot carry, since it comes in several messages. */
export async function withRoleSearchPath<T>(session: Session, work: () => Promise<T>): Promise<T> {
  return withSettings(session, { search_path: (await serverFacts(session)).searchPath }, work);
}

/** Null is the value that the session began with. */
export type Settings = Record<string, string | null>;

/** For the rest of the transaction. Returns the values that they had. */
export async function useSettings(session: Session, settings: Settings): Promise<Settings> {
  const rows = await session.query(sql<{ key: string; before: string | null }>`
    SELECT key, pg_catalog.current_setting(key, true) AS before, pg_catalog.set_config(key, value, true)
    FROM pg_catalog.json_each_text(${JSON.stringify(settings)})`);
  return Object.fromEntries(rows.map(({ key, before }) => [key, before]));
}

export async function withSettings<T>(session: Session, settings: Settings, work: () => Promise<T>): Promise<T> {
  const before = await useSettings(session, settings);
  // After a failure the transaction or savepoint is rolled back, and the settings with it.
  const result = await work();
  await useSettings(session, before);
  return result;
}

/** A search path's text as the list that SET takes. */
function schemaList(searchPath: string): Sql {
  const schemas = Array.from(searchPath.matchAll(/"((?:[^"]|"")*)"|[^\s,]+/g), ([plain, quoted]) =>
    literal(quoted?.replaceAll('""', '"') ?? foldCase(plain)),
  );
  return schemas.length > 0 ? sql.join(schemas) : literal('');
}

/**
 * A session's search path is pg_catalog, where nobody can plant an operator. Writes and DDL set off triggers and event
 * triggers, which expect the role's, so these statements carry it along in the same message. They take no parameters.
 */
export async function onRolePath(session: Session, ...statements: Sql[]): Promise<Sql> {
  const path = schemaList((await serverFacts(session)).searchPath);
  return sql`SET LOCAL search_path = ${path}; ${sql.join(statements, sql`;\n`)}\n; SET LOCAL search_path = pg_catalog`;
}

/** Runs DDL or writes of our own, in which every name is qualified or built in. */
export async function define(session: Session, ...statements: Sql[]): Promise<void> {
  if (statements.length > 0) await session.execute(compile(await onRolePath(session, ...statements)).sql);
}

/** The commit of a job's work. Deferred triggers run in it, so it has the role's search path. */
export async function commitWork(session: Session): Promise<void> {
  const path = schemaList((await serverFacts(session)).searchPath);
  await session.commitRegardless(compile(sql`SET LOCAL search_path = ${path}`).sql);
}

/**
 * Makes names resolve to what others have just committed. Within a transaction a server drops its cached look-ups only when
 * it takes a relation's lock anew, which a connection that has been used before may never need to.
 */
export async function refreshNames(session: Session): Promise<void> {
  await session.execute('SAVEPOINT f2; SELECT FROM pg_catalog.pg_ts_parser LIMIT 0; ROLLBACK TO f2; RELEASE f2');
}

export async function hasWritten(session: Session): Promise<boolean> {
  const query = sql<{ wrote: boolean }>`SELECT pg_catalog.pg_current_xact_id_if_assigned() IS NOT NULL AS wrote`;
  return (await session.one(query)).wrote;
}

const UNDO = 'ROLLBACK TO f2; RELEASE f2';

/** Runs `work`, and undoes it if it fails or if `keep` is false. The transaction stays usable either way. */
export async function inSavepoint<T>(session: Session, keep: boolean, work: () => Promise<T>): Promise<T> {
  await session.execute('SAVEPOINT f2');
  let result: T;
  try {
    result = await work();
  } catch (error) {
    // If the connection has gone too, the next statement says so. This error is the cause, and must be the one reported.
    await session.execute(UNDO).catch(() => undefined);
    throw error;
  }
  await session.execute(keep ? 'RELEASE f2' : UNDO);
  return result;
}
