import { randomInt } from 'node:crypto';
import { sql } from 'kysely';
import type pg from 'pg';
import { messageOf } from '../../core/errors.js';
import { quoted } from '../../db/ddl/kinds/kind.js';
import { isRejection } from '../../db/ddl/replay.js';
import { type Job, runJob } from '../../db/job/job.js';
import { otherDatabase } from '../../db/job/login-like.js';
import { connect } from '../../db/postgres/connection/connect.js';
import { RESERVED_PREFIX } from '../../db/postgres/names.js';
import type { Session } from '../../db/postgres/session.js';
import { quoteName, type Sql } from '../../db/postgres/sql.js';
import { leaveWatchdog } from './watchdog.js';

// A database on the source's server, for a while. Its name holds the keys of a lock, which shows whether its maker is
// alive. A role of the same name goes with it.

const PURPOSES = ['rehearsal', 'query', 'serve'] as const;
const NAME_PATTERN = `^${RESERVED_PREFIX}(?:${PURPOSES.join('|')})_(\\d+_\\d+)$`;

/** CREATE DATABASE and DROP DATABASE take no transaction. */
async function administer(job: Job, work: (session: Session) => Promise<void>): Promise<void> {
  const session = await job.connect('source');
  try {
    await work(session);
  } finally {
    await job.disconnect(session);
  }
}

/** Two sessions may run these at once. DROP ROLE would ask for CREATEROLE even when there is no such role. */
function dropping(name: string): string[] {
  const dropRole = `BEGIN PERFORM pg_catalog.pg_advisory_xact_lock(pg_catalog.hashtext(${quoted(name)}));
    IF pg_catalog.to_regrole(${quoted(name)}) IS NOT NULL THEN DROP ROLE IF EXISTS ${quoteName(name)}; END IF; END`;
  return [`DROP DATABASE IF EXISTS ${quoteName(name)} WITH (FORCE)`, `DO ${quoted(dropRole)}`];
}

async function drop(session: Session, name: string): Promise<void> {
  for (const statement of dropping(name)) await session.execute(statement);
}

const LEFTOVERS: Sql<{ name: string }> = sql`
  SELECT name FROM (SELECT datname FROM pg_database WHERE pg_has_role(datdba, 'USAGE')
                    UNION SELECT rolname FROM pg_roles WHERE pg_has_role(oid, 'MEMBER')) AS ours (name)
  WHERE name ~ ${NAME_PATTERN} AND NOT EXISTS (
    SELECT FROM pg_locks WHERE locktype = 'advisory' AND substring(name::text FROM ${NAME_PATTERN}) = concat(classid, '_', objid))`;

export class ScratchDatabase {
  private isMade = false;
  private watchdog?: pg.Client;

  private constructor(
    private readonly job: Job,
    private readonly holder: Session,
    private readonly keys: number[],
    readonly name: string,
    /** For a job that has this one's `passwords`. */
    readonly connection: string,
  ) {}

  /** Takes a name, and drops what dead runs have left. */
  static async reserve(job: Job, purpose: (typeof PURPOSES)[number]): Promise<ScratchDatabase> {
    const keys = [randomInt(2 ** 31), randomInt(2 ** 31)];
    const name = `${RESERVED_PREFIX}${purpose}_${keys.join('_')}`;
    const holder = await job.connect('source');
    await job.begin(holder, 'write');
    const leftovers = await holder.query(LEFTOVERS);
    // A statement without parameters leaves no snapshot behind, which would hold back vacuum.
    await holder.execute(`SELECT pg_advisory_xact_lock(${keys.join()})`);
    for (const leftover of leftovers) {
      await administer(job, (session) => drop(session, leftover.name)).catch((error: unknown) => {
        if (!isRejection(error)) throw error;
        job.warn(`${leftover.name} is left from an earlier run, and cannot be dropped. ${error.problem}`);
      });
    }
    return new ScratchDatabase(job, holder, keys, name, await otherDatabase(job, holder, name));
  }

  /** False once another run could take the database for a dead one's. */
  get isHeld(): boolean {
    return this.holder.isUsable;
  }

  /** A query that gives a row while the server knows it to be held. A restart can pass unnoticed by the holder. */
  get heldQuery(): string {
    return `SELECT FROM pg_catalog.pg_locks WHERE locktype = 'advisory' AND mode = 'ExclusiveLock'
      AND (classid, objid) = (${this.keys.join()})`;
  }

  /** Has the server drop it as soon as it is no longer held, so that a kill leaves nothing for the next run. */
  async watch(): Promise<void> {
    const { job, holder } = this;
    // A connection of its own, since one from a caller's pool could not be given back.
    const beside = await otherDatabase(job, holder, holder.endpoint.database);
    const warn = (message: string): void => job.warn(message);
    this.watchdog = await connect(beside, { side: 'source', signal: job.signal, warn, ...job.passwords });
    leaveWatchdog(this.watchdog, this.keys, dropping(this.name));
  }

  /** `locale` is what follows the name in CREATE DATABASE. It must come from an authenticated record. */
  async create(locale: string): Promise<void> {
    const name = sql.id(this.name);
    await administer(this.job, async (session) => {
      this.isMade = true;
      await session
        .query(sql`CREATE DATABASE ${name} TEMPLATE template0 ${sql.raw(locale)}`)
        .catch((error: unknown) => {
          this.isMade = !isRejection(error);
          throw error;
        });
      await session.query(sql`REVOKE ALL ON DATABASE ${name} FROM PUBLIC`);
    });
  }

  /** It may hold plaintext, so it goes even if the job was stopped. */
  async drop(): Promise<void> {
    const { job, name } = this;
    if (this.isMade)
      await runJob(job.databases, (cleaner) => administer(cleaner, (session) => drop(session, name))).catch(
        (error: unknown) => job.warn(`The database ${name} stays until the next run drops it. ${messageOf(error)}`),
      );
    await job.disconnect(this.holder);
    this.watchdog?.connection.stream.destroy();
  }
}
