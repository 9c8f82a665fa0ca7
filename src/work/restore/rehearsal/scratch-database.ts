import { randomInt } from 'node:crypto';
import { sql } from 'kysely';
import { isRejection } from '../../../db/ddl/replay.js';
import { messageOf, refused } from '../../../core/errors.js';
import { connectionString } from '../../../db/postgres/connection/client-program.js';
import { RESERVED_PREFIX } from '../../../db/postgres/names.js';
import type { Session } from '../../../db/postgres/session.js';
import type { Sql } from '../../../db/postgres/sql.js';
import { type Job, runJob } from '../../../db/job/job.js';
import { loginLike } from '../../../db/job/login-like.js';

// A database for the length of a rehearsal. Its name holds the keys of a lock, which shows whether its maker is alive.

const PREFIX = `${RESERVED_PREFIX}rehearsal_`;

/** CREATE DATABASE and DROP DATABASE take no transaction. */
async function administer(job: Job, statements: Sql[]): Promise<void> {
  const session = await job.connect('source');
  try {
    for (const statement of statements) await session.query(statement);
  } finally {
    await job.disconnect(session);
  }
}

const dropping = (name: string): Sql => sql`DROP DATABASE IF EXISTS ${sql.id(name)} WITH (FORCE)`;

async function listLeftovers(session: Session): Promise<string[]> {
  const rows = await session.query(sql<{ name: string }>`
    SELECT datname AS name FROM pg_database WHERE datname ~ ${`^${PREFIX}\\d+_\\d+$`} AND pg_has_role(datdba, 'USAGE') AND NOT EXISTS (
      SELECT FROM pg_locks WHERE locktype = 'advisory' AND datname = concat(${PREFIX}::text, classid, '_', objid))`);
  return rows.map(({ name }) => name);
}

/** A server that lacks the source's locale still shows whether the restore works. */
async function create(job: Job, name: string, locale: string): Promise<void> {
  const like = (options: string): Promise<void> =>
    administer(job, [
      sql`CREATE DATABASE ${sql.id(name)} TEMPLATE template0 ${sql.raw(options)}`,
      sql`REVOKE ALL ON DATABASE ${sql.id(name)} FROM PUBLIC`,
    ]);
  await like(locale)
    .catch(async (error: unknown) => {
      if (!isRejection(error, /^(42809|42601|22023|0A000)$/)) throw error;
      job.warn(`The rehearsal cannot have the source's locale. ${error.problem}`);
      await like(`${/^ENCODING '\w+'/.exec(locale)?.[0] ?? ''} LOCALE 'C'`);
    })
    .catch((error: unknown) => {
      if (!isRejection(error)) throw error;
      throw refused(
        'CANNOT_REHEARSE',
        `No scratch database can be made. ${error.problem}`,
        'Give the role CREATEDB, or name another server with --rehearse-on.',
      );
    });
}

/** On the server of the job's source. `work` gets its connection string. `locale` is from an authenticated record. */
export async function withScratchDatabase<T>(
  job: Job,
  locale: string,
  work: (database: string) => Promise<T>,
): Promise<T> {
  const keys = [randomInt(2 ** 31), randomInt(2 ** 31)];
  const name = PREFIX + keys.join('_');
  const holder = await job.connect('source');
  await job.begin(holder, 'write');
  await holder.query(sql`SELECT pg_advisory_xact_lock(${keys[0]}::int, ${keys[1]}::int)`);
  const leftovers = await listLeftovers(holder);
  if (leftovers.length > 0) await administer(job, leftovers.map(dropping));
  const { keywords, password } = await loginLike(job, holder, job.databases.source ?? '');
  try {
    await create(job, name, locale);
    return await work(connectionString({ ...keywords, dbname: name, ...(password !== undefined && { password }) }));
  } finally {
    await job.disconnectAll();
    // It holds plaintext, so it goes even if the job was stopped.
    await runJob(job.databases, (cleaner) => administer(cleaner, [dropping(name)])).catch((error: unknown) => {
      if (!isRejection(error, /^25006$/))
        job.warn(`The database ${name} may hold plaintext until the next rehearsal drops it. ${messageOf(error)}`);
    });
  }
}
