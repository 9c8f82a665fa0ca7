// Finding a pg_dump that fits the server, and running it in a session's snapshot.
import { spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { existsSync } from 'node:fs';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { sql } from 'kysely';
import { changedMeanwhile, codeOf, F2Error, hasCode, messageOf, printable } from '../../../core/errors.js';
import { RELATIONS } from '../../postgres/catalog.js';
import { connectionString } from '../../postgres/connection/client-program.js';
import type { Session } from '../../postgres/session.js';
import { isAmong, quoteName, type TableName } from '../../postgres/sql.js';
import { serverFacts } from '../../postgres/transaction.js';
import type { Job } from '../../job/job.js';
import { loginLike } from '../../job/login-like.js';
import { findRoute } from '../../job/pooling.js';
import { type DumpEntry, readDump } from './dump-entries.js';

/** What pg_dump is to pass by. */
export interface Unwanted {
  schemas: string[];
  relations: TableName[];
}

const VERSION_MS = 10_000;
const WATCH_MS = 250;
const NAMES_A_PATTERN = 100;
const KEPT_ERROR_CHARACTERS = 2 ** 16;
/** Constants must be written as a restore will read them. */
const PINNED = '-c standard_conforming_strings=on -c lc_monetary=C -c TimeZone=UTC';

function failed(reason: string): F2Error {
  const remedy = 'Give --pg-dump a pg_dump that is no older than the server, and that can read the schema.';
  return new F2Error('refused', 'PG_DUMP_FAILED', printable(`${reason}.`), remedy);
}

function lockedOut(): F2Error {
  const problem = 'pg_dump could not lock the tables, because another session is changing one or waiting to.';
  return changedMeanwhile('source', problem);
}

function explainExit(program: string, ending: string, errors: string, password = ''): F2Error {
  if (/statement timeout|lock timeout|could not obtain lock|deadlock detected/.test(errors)) return lockedOut();
  const said = /(?:error|fatal): (.*)/i.exec(errors)?.[1] ?? errors.trim().split('\n').at(-1)!;
  const safe = password === '' ? said : said.replaceAll(password, '***');
  return failed(`${program} ended with ${ending}${safe && ` (${safe})`}`);
}

/** The program gets no key, and nothing from `PG*` that could lead it elsewhere. */
function runProgram(program: string, args: string[], signal: AbortSignal, password?: string): Promise<string> {
  const inherited = Object.entries(process.env).filter(([name]) => !/^(PG|F2_)/.test(name));
  const env = { ...Object.fromEntries(inherited), LC_ALL: 'C', PGTZ: 'UTC', PGPASSWORD: password };
  return new Promise((resolve, reject) => {
    // Detached, it has no terminal to ask for a pass phrase on.
    const child = spawn(program, args, { env, signal, detached: true, stdio: ['ignore', 'pipe', 'pipe'] });
    let [output, errors] = ['', ''];
    child.stdout.setEncoding('utf8').on('data', (text: string) => (output += text));
    child.stderr.setEncoding('utf8').on('data', (text: string) => {
      errors = (errors + text).slice(-KEPT_ERROR_CHARACTERS);
    });
    child.on('error', (error) => reject(failed(`${program} could not be run (${codeOf(error) ?? 'unknown error'})`)));
    child.on('close', (status, killedBy) => {
      if (status === 0) resolve(output);
      else reject(explainExit(program, killedBy ?? `status ${String(status)}`, errors, password));
    });
  });
}

async function majorVersionOf(program: string): Promise<number> {
  const said = await runProgram(program, ['--version'], AbortSignal.timeout(VERSION_MS));
  const major = /^pg_dump \(.*?\) (\d+)/.exec(said)?.[1];
  if (major === undefined) throw failed(`${program} is not pg_dump`);
  return Number(major);
}

/** Of those on the PATH, the oldest that fits: a later one may write what the server's own version cannot read. */
async function findProgram(server: number, given: string | undefined): Promise<string> {
  if (given !== undefined) {
    const version = await majorVersionOf(given);
    if (version < server) throw failed(`${given} is of version ${version}, and the server of version ${server}`);
    return given;
  }
  const folders = new Set(process.env.PATH?.split(path.delimiter).filter((folder) => path.isAbsolute(folder)));
  let best: { program: string; version: number } | undefined;
  for (const program of [...folders].map((folder) => path.join(folder, 'pg_dump')).filter(existsSync)) {
    const version = await majorVersionOf(program).catch(() => 0);
    if (version === server) return program;
    if (version > server && version < (best?.version ?? Infinity)) best = { program, version };
  }
  if (!best) throw failed(`There is no pg_dump of version ${server} or later on the PATH`);
  return best.program;
}

/** Whether pg_dump queues behind a session that waits for ours. The server cannot see that deadlock. */
async function waitsForUs(session: Session, applicationName: string): Promise<boolean> {
  await session.query(sql`SELECT pg_stat_clear_snapshot()`);
  const waits = await session.query(sql`
    WITH RECURSIVE ahead (pid) AS (
      SELECT pid FROM pg_stat_activity WHERE application_name = ${applicationName}
      UNION SELECT unnest(pg_blocking_pids(pid)) FROM ahead)
    SELECT 1 FROM ahead WHERE pid = pg_backend_pid()`);
  return waits.length > 0;
}

async function runWatched(
  job: Job,
  session: Session,
  applicationName: string,
  start: (signal: AbortSignal) => Promise<string>,
): Promise<string> {
  const stop = new AbortController();
  const running = start(stop.signal);
  const ended = running.then(
    () => true,
    () => true,
  );
  try {
    while (!(await Promise.race([ended, sleep(WATCH_MS, false, { ref: false })]))) {
      job.signal.throwIfAborted();
      if (await waitsForUs(session, applicationName)) throw lockedOut();
    }
    return await running;
  } finally {
    stop.abort();
  }
}

/**
 * pg_dump tries each pattern on every relation, so a list of names costs the square of their number. Only a foreign table
 * is ever wanted from it, and a schema without one takes a wildcard.
 */
async function patternsFor(session: Session, relations: TableName[]): Promise<string[]> {
  const foreign = await session.query(sql<TableName>`
    SELECT nspname AS schema, relname AS name FROM ${RELATIONS} JOIN pg_foreign_table ON ftrelid = c.oid`);
  const isUnwanted = isAmong(relations);
  const mixed = new Set(foreign.filter((table) => !isUnwanted(table)).map(({ schema }) => schema));
  const bySchema = new Map<string, string[]>();
  for (const { schema, name } of relations) {
    if (!mixed.has(schema)) bySchema.set(schema, ['*']);
    else if (!bySchema.get(schema)?.push(quoteName(name))) bySchema.set(schema, [quoteName(name)]);
  }
  return [...bySchema].flatMap(([schema, names]) =>
    Array.from(
      { length: Math.ceil(names.length / NAMES_A_PATTERN) },
      () => `${quoteName(schema)}.(${names.splice(0, NAMES_A_PATTERN).join('|')})`,
    ),
  );
}

function parse(program: string, script: string): DumpEntry[] {
  try {
    if (!/^-- PostgreSQL database dump complete$/m.test(script)) throw new Error('it is not complete');
    if (!/^SET standard_conforming_strings = on;$/m.test(script)) throw new Error('standard_conforming_strings is off');
    return readDump(script);
  } catch (error) {
    throw failed(`The output of ${program} cannot be used: ${messageOf(error)}`);
  }
}

/**
 * The definitions as of the session's snapshot, or PG_DUMP_FAILED. Schemas are left out rather than chosen, since
 * only then does pg_dump give the casts, event triggers and foreign servers that go with them.
 */
export async function dumpDefinitions(
  job: Job,
  session: Session,
  unwanted: Unwanted,
  given: string | undefined,
): Promise<DumpEntry[]> {
  const program = await findProgram(Math.floor((await serverFacts(session)).version / 10000), given);
  const route = await findRoute(job, session);
  if (route === 'shared' && given === undefined)
    throw failed("The source is behind a pooler, whose other clients might be left with pg_dump's settings");

  const applicationName = `f2-pg pg_dump ${randomUUID()}`;
  const { snapshot } = await session.one(sql<{ snapshot: string }>`SELECT pg_export_snapshot() AS snapshot`);
  const args = [
    ...['--schema-only', '--verbose', '--encoding=UTF8', '--no-password', '--no-subscriptions'],
    `--snapshot=${snapshot}`,
    `--lock-wait-timeout=${Math.ceil(1000 * job.lockTimeoutSeconds)}`,
    ...unwanted.schemas.map((schema) => `--exclude-schema=${quoteName(schema)}`),
    ...(await patternsFor(session, unwanted.relations)).map((pattern) => `--exclude-table=${pattern}`),
  ];
  const dump = async (pinsSettings: boolean): Promise<string> => {
    const { keywords, password } = await loginLike(job, session, job.databases.source ?? '');
    const connection = connectionString({
      ...keywords,
      ...(pinsSettings && { options: `${keywords.options ?? ''} ${PINNED}` }),
      application_name: applicationName,
    });
    return runWatched(job, session, applicationName, (signal) =>
      runProgram(program, [...args, `--dbname=${connection}`], signal, password),
    );
  };
  const script = await dump(route !== 'shared').catch((error: unknown) => {
    // PgBouncer refuses a login that carries settings.
    if (route === 'proxied' && hasCode(error, 'PG_DUMP_FAILED')) return dump(false);
    throw error;
  });
  return parse(program, script);
}
