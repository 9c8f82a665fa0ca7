// Whether a client's session settings would stay behind on a server connection that other clients get.
import { sql } from 'kysely';
import { F2Error } from '../../core/errors.js';
import { announcedPid } from '../postgres/connection/client-program.js';
import type { Session } from '../postgres/session.js';
import { literal } from '../postgres/sql.js';
import type { Job } from './job.js';

/**
 * `proxied`: something stands between, but each client has a server connection of its own, as with PgBouncer's session
 * mode. `shared`: server connections pass from client to client between transactions.
 */
export type Route = 'direct' | 'proxied' | 'shared';

/** A busy pool may give the same answers by chance, so the test is repeated. */
const ROUNDS = 5;
/** How long the second probe waits for a server connection, which a small pool may not have. */
const WAIT_MS = 3000;

async function pidOf(session: Session): Promise<number> {
  return (await session.one(sql<{ pid: number }>`SELECT pg_catalog.pg_backend_pid() AS pid`)).pid;
}

/** A pooler that shares gives an idle client's server connection to the next that asks, or changes it between statements. */
async function keepsItsServer(job: Job, probe: Session): Promise<boolean> {
  // Some proxies stop sharing once a client changes a setting, as pg_dump does. This one changes nothing.
  const { name } = await probe.one(
    sql<{ name: string }>`SELECT pg_catalog.current_setting('application_name') AS name`,
  );
  await probe.query(sql`SET application_name = ${literal(name)}`);
  const own = await pidOf(probe);
  const patience = AbortSignal.timeout(WAIT_MS);
  let rival: Session | undefined;
  try {
    rival = await job.connect('source', AbortSignal.any([job.signal, patience]));
    for (let round = 0; round < ROUNDS; round++) {
      if ((await pidOf(probe)) !== own) return false;
      await job.begin(rival, 'write');
      if ((await pidOf(rival)) === own || (await pidOf(probe)) !== own) return false;
      await rival.rollBack();
      if ((await pidOf(probe)) !== own) return false;
    }
    return true;
  } catch (error) {
    if (error !== patience.reason) throw error;
    // The rival was not given the idle probe's connection.
    return (await pidOf(probe)) === own;
  } finally {
    if (rival) await job.disconnect(rival);
  }
}

/** Of the job's source, which `session` is connected to. What cannot be tested counts as shared. */
export async function findRoute(job: Job, session: Session): Promise<Route> {
  if ((await pidOf(session)) === announcedPid(session)) return 'direct';
  let probe: Session | undefined;
  try {
    probe = await job.connect('source');
    return (await keepsItsServer(job, probe)) ? 'proxied' : 'shared';
  } catch (error) {
    if (!(error instanceof F2Error)) throw error;
    return 'shared';
  } finally {
    if (probe) await job.disconnect(probe);
  }
}
