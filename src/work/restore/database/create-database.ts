import { sql } from 'kysely';
import { hasCode, invalidOption, messageOf, refused } from '../../../core/errors.js';
import { isRejection } from '../../../db/ddl/replay.js';
import { type Job, runJob } from '../../../db/job/job.js';
import { connectionString } from '../../../db/postgres/connection/client-program.js';
import { parseConnectionString } from '../../../db/postgres/connection/parse.js';
import { resolveEndpoints } from '../../../db/postgres/connection/resolve.js';
import type { Sql } from '../../../db/postgres/sql.js';

/** Runs a statement in `postgres`, or in `template1` if the role cannot connect to that, as createdb does. */
function administer(job: Job, source: string, statement: Sql, signal?: AbortSignal): Promise<unknown> {
  const runIn = (dbname: string): Promise<unknown> =>
    runJob(
      { ...job.passwords, signal, source: connectionString({ ...parseConnectionString(source), dbname }) },
      async (own) => (await own.connect('source')).query(statement),
    );
  return runIn('postgres').catch((error: unknown) => {
    if (!hasCode(error, 'CONNECTION_FAILED')) throw error;
    return runIn('template1');
  });
}

/** Creates the database that the job's source names, and drops it if `work` fails. `locale` is from an authenticated record. */
export async function withNewDatabase<T>(job: Job, locale: string | undefined, work: () => Promise<T>): Promise<T> {
  const { source = '' } = job.databases;
  if (typeof source !== 'string')
    throw invalidOption('A pool cannot name a database that --create is to make.', 'Give a connection string.');
  if (locale === undefined)
    throw refused(
      'CANNOT_RESTORE',
      'An earlier release stored these definitions, without the locale.',
      'Run sync, or use createdb.',
    );
  const name = resolveEndpoints(source, false)[0]!.database;
  const create = sql`CREATE DATABASE ${sql.id(name)} TEMPLATE template0 ${sql.raw(locale)}`;
  await administer(job, source, create, job.signal).catch((error: unknown) => {
    if (!isRejection(error)) throw error;
    if (error.sqlState === '42P04')
      throw refused('ALREADY_EXISTS', `The database "${name}" already exists.`, 'Leave out --create, or name another.');
    const remedy = error.sqlState === '42501' ? 'Give the role CREATEDB' : 'Install the locale on the server';
    throw refused(
      'CANNOT_RESTORE',
      `The database "${name}" cannot be made with ${locale}. ${error.problem}`,
      `${remedy}, or make the database yourself and leave out --create.`,
    );
  });
  return work().catch(async (error: unknown) => {
    await job.disconnectAll();
    // A connection that was lost in the commit may have left a whole restore.
    if (!hasCode(error, 'CONNECTION_LOST'))
      await administer(job, source, sql`DROP DATABASE ${sql.id(name)}`).catch((failure: unknown) =>
        job.warn(`The empty database "${name}" is left behind. ${messageOf(failure)}`),
      );
    throw error;
  });
}
