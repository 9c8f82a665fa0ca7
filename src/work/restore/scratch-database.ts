import { randomInt } from 'node:crypto';
import { sql } from 'kysely';
import { messageOf } from '../../core/errors.js';
import { isRejection } from '../../db/ddl/replay.js';
import { type Job, runJob } from '../../db/job/job.js';
import { otherDatabase } from '../../db/job/login-like.js';
import { RESERVED_PREFIX } from '../../db/postgres/names.js';
import type { Session } from '../../db/postgres/session.js';
import type { Sql } from '../../db/postgres/sql.js';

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

async function drop(session: Session, name: string): Promise<void> {
  await session.query(sql`DROP DATABASE IF EXISTS ${sql.id(name)} WITH (FORCE)`);
  // IF EXISTS would ask for CREATEROLE even when there is no such role.
  const roles = await session.query(sql`SELECT FROM pg_catalog.pg_roles WHERE rolname = ${name}`);
  if (roles.length > 0) await session.query(sql`DROP ROLE IF EXISTS ${sql.id(name)}`);
}

const LEFTOVERS: Sql<{ name: string }> = sql`
  SELECT name FROM (SELECT datname FROM pg_database WHERE pg_has_role(datdba, 'USAGE')
                    UNION SELECT rolname FROM pg_roles WHERE pg_has_role(oid, 'MEMBER')) AS ours (name)
  WHERE name ~ ${NAME_PATTERN} AND NOT EXISTS (
    SELECT FROM pg_locks WHERE locktype = 'advisory' AND substring(name::text FROM ${NAME_PATTERN}) = concat(classid, '_', objid))`;

export class ScratchDatabase {
  private isMade = false;

  private constructor(
    private readonly job: Job,
    private readonly holder: Session,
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
    return new ScratchDatabase(job, holder, name, await otherDatabase(job, holder, name));
  }

  /** False once another run could take the database for a dead one's. */
  get isHeld(): boolean {
    return this.holder.isUsable;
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
  }
}
