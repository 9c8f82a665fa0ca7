import { sql } from 'kysely';
import { F2Error, hasCode } from '../../core/errors.js';
import { parseStatements } from '../postgres/parser.js';
import type { Session } from '../postgres/session.js';
import { quoteName } from '../postgres/sql.js';
import { inSavepoint, serverFacts, type Settings, withSettings } from '../postgres/transaction.js';
import { forVersion } from './for-version.js';

// Every definition here must be our own capture, or come from an authenticated manifest.

/** Lack of room, a lost lock or a broken server says nothing about the statement that met it. */
const NOT_OF_STATEMENT = /^(40|53|55P03|57|58030|XX00[12])/;

/** Whether the server turned a statement down for one of these reasons, or for any that a second try would meet too. */
export function isRejection(error: unknown, states = /^/): error is F2Error {
  if (hasCode(error, 'ROW_SECURITY')) return states.test('42501');
  const state = error instanceof F2Error ? error.sqlState : undefined;
  return state !== undefined && !NOT_OF_STATEMENT.test(state) && states.test(state);
}

/** Returns the server's objection, if it has one of these. The work is then undone. */
export async function attempt(
  session: Session,
  work: string | (() => Promise<unknown>),
  states?: RegExp,
): Promise<F2Error | undefined> {
  try {
    await inSavepoint(session, true, typeof work === 'string' ? () => session.execute(work) : work);
    return undefined;
  } catch (error) {
    if (isRejection(error, states)) return error;
    throw error;
  }
}

/**
 * The catalog does not know what a function's body needs, so what fails is tried again for as long as anything else
 * succeeds. When nothing does, the next of `fallbacks` is taken, which says whether it changed anything. Returns what
 * still fails.
 */
export async function untilSettled<Item>(
  items: Iterable<Item>,
  tryItem: (item: Item) => Promise<F2Error | undefined>,
  fallbacks: ((failing: Item[]) => Promise<boolean>)[] = [],
): Promise<Map<Item, F2Error>> {
  const unused = [...fallbacks];
  for (let open = [...items]; ;) {
    const failures = new Map<Item, F2Error>();
    let mayDiffer = false;
    for (const item of open) {
      const error = await tryItem(item);
      if (error) failures.set(item, error);
      else mayDiffer ||= failures.size > 0;
    }
    open = [...failures.keys()];
    while (!mayDiffer && open.length > 0 && unused.length > 0) mayDiffer = await unused.shift()!(open);
    if (!mayDiffer) return failures;
  }
}

/** The places where a name may be looked for, and the settings of the database that the definitions came from. */
export interface Surroundings {
  schemas: string[];
  settings?: Record<string, string>;
}

/** The schemas on the role's search path. The server evaluates a select list from left to right. */
export async function schemasOfRole(session: Session): Promise<string[]> {
  const { searchPath } = await serverFacts(session);
  const { schemas } = await session.one(sql<{ schemas: string[] }>`
    SELECT pg_catalog.set_config('search_path', ${searchPath}, true), pg_catalog.to_json(pg_catalog.current_schemas(false)) AS schemas,
           pg_catalog.set_config('search_path', 'pg_catalog', true)`);
  return schemas;
}

/** What we pin for values in transit. A value or a definition that was written under our pins reads the same under any. */
export const OWN_SETTINGS = ['TimeZone', 'DateStyle', 'IntervalStyle', 'extra_float_digits', 'bytea_output'];
/** These would change how a value or a definition reads, so only a refresh has its own. */
export const OWN_SETTINGS_OF_REFRESH = [
  'lc_monetary',
  'xmloption',
  'array_nulls',
  'standard_conforming_strings',
  'transform_null_equals',
];

export const ownValues = (names: string[], given: Record<string, string> = {}): Settings =>
  Object.fromEntries(names.map((name) => [name, given[name] ?? null]));

/**
 * For work that runs the users' own code, which means what the database's settings make it mean. Definitions are printed
 * with every name qualified, except for the operator of IS DISTINCT FROM and its like. That and functions' bodies need
 * the source's search path, and this database's event triggers need the role's.
 */
export async function asOwnCode<T>(
  session: Session,
  { schemas, settings = {} }: Surroundings,
  work: () => Promise<T>,
): Promise<T> {
  const roles = (await serverFacts(session)).searchPath.trim().replace(/^""$/, '');
  const path = [...[...new Set(schemas)].map(quoteName), roles].filter(Boolean).join(', ');
  const names = [...OWN_SETTINGS, ...Object.keys(settings).filter((name) => !OWN_SETTINGS_OF_REFRESH.includes(name))];
  const all = {
    ...ownValues(names, settings),
    search_path: path,
    check_function_bodies: 'off',
    default_tablespace: '',
  };
  return withSettings(session, all, work);
}

const BUILDS = ['IndexStmt', 'RefreshMatViewStmt', 'AlterTableStmt', 'VacuumStmt'];

/**
 * Like `attempt`. From version 17 on, building an index or filling a view hides the search path from the functions that it
 * calls. So on a second attempt they have it as a setting of their own, for the while.
 */
export async function attemptOnPath(
  session: Session,
  text: string,
  run = (statements: string): Promise<void> => session.execute(statements),
): Promise<F2Error | undefined> {
  const error = await attempt(session, () => run(text));
  if (!isRejection(error, /^(42883|42P01|42704)$/) || (await serverFacts(session)).version < 170000) return error;
  if (!(await parseStatements(text)).some(({ node }) => BUILDS.some((type) => type in node))) return error;
  const functions = await session.query(sql<{ name: string }>`
    SELECT p.oid::pg_catalog.regprocedure::text AS name FROM pg_catalog.pg_proc p
    WHERE p.oid >= 16384 AND prokind = 'f' AND prosrc <> '' AND pg_catalog.pg_has_role(proowner, 'USAGE')
      AND NOT EXISTS (SELECT FROM pg_catalog.unnest(proconfig) AS setting WHERE setting LIKE 'search_path=%')
      AND NOT EXISTS (SELECT FROM pg_catalog.pg_depend WHERE (classid, objid) = (p.tableoid, p.oid) AND deptype IN ('e', 'i'))`);
  const each = (change: string): string[] => functions.map(({ name }) => `ALTER FUNCTION ${name} ${change}`);
  return attempt(session, () =>
    run([...each('SET search_path FROM CURRENT'), text, ...each('RESET search_path')].join(';\n')),
  );
}

/** Runs stored statements, in the words of this server's version. */
export async function runAll(session: Session, statements: string[]): Promise<void> {
  if (statements.length > 0)
    await session.execute(await forVersion(statements.join(';\n'), (await serverFacts(session)).version));
}
