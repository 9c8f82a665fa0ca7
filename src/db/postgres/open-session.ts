import { sql } from 'kysely';
import type pg from 'pg';
import { F2Error, messageOf, printable } from '../../core/errors.js';
import { announcedPid } from './connection/client-program.js';
import { connect, type ConnectOptions } from './connection/connect.js';
import type { Database, Pool } from './database.js';
import { isTransient } from './server-errors.js';
import { Session } from './session.js';

async function borrow(pool: Pool, { side, signal }: ConnectOptions): Promise<Session> {
  signal.throwIfAborted();
  const pending = pool.connect();
  let onAbort = (): void => undefined;
  const aborted = new Promise<never>((_, reject) => (onAbort = () => reject(signal.reason as Error)));
  signal.addEventListener('abort', onAbort);
  try {
    const client = await Promise.race([pending, aborted]);
    return new Session(side, client as unknown as pg.Client, signal, (destroy) => client.release(destroy));
  } catch (error) {
    pending.then((client) => client.release()).catch(() => undefined);
    signal.throwIfAborted();
    const problem = printable(`The pool gave no connection to the ${side} (${messageOf(error)}).`);
    const failure = new F2Error(side, 'CONNECTION_FAILED', problem, "Check the pool's settings.");
    throw Object.assign(failure, { transient: isTransient(error) });
  } finally {
    signal.removeEventListener('abort', onAbort);
  }
}

/**
 * A session may wait between transactions while others work. This is the one setting that outlasts a
 * transaction, so it is made only where no pooler could pass it on. PostgreSQL 13 has no such timeout.
 */
async function allowIdling(session: Session): Promise<void> {
  await session.query(sql`
    SELECT pg_catalog.set_config('idle_session_timeout', '0', false)
    WHERE pg_catalog.pg_backend_pid() OPERATOR(pg_catalog.=) ${announcedPid(session)}::pg_catalog.int4
      AND pg_catalog.current_setting('idle_session_timeout', true) IS NOT NULL`);
}

export async function openSession(database: Database, options: ConnectOptions): Promise<Session> {
  if (typeof database !== 'string') return borrow(database, options);
  const session = new Session(options.side, await connect(database, options), options.signal);
  await allowIdling(session).catch(async (error: unknown) => {
    await session.close();
    throw error;
  });
  return session;
}
