import { readFileSync } from 'node:fs';
import path from 'node:path';
import pg from 'pg';
import { type Server, startServer } from '../dev/postgres-server.js';
import { until } from './wait.js';

export type Side = 'source' | 'target';
export const SIDES: Side[] = ['source', 'target'];

const SETTINGS = {
  // A crash of the server leaves the system's cache alone, so recovery is real without it.
  fsync: 'off',
  full_page_writes: 'off',
  jit: 'off',
  shared_buffers: '32MB',
  max_connections: '30',
  deadlock_timeout: '100ms',
  log_min_messages: 'log',
  log_checkpoints: 'off',
  autovacuum: 'off',
};
/** The application name of the campaign's own sessions. */
export const OURS = 'f2-faults';

/** A database, on a connection of the campaign's own that comes back after a crash. */
export class Database {
  private readonly pool: pg.Pool;

  constructor(readonly url: string) {
    this.pool = new pg.Pool({ connectionString: url, application_name: OURS, max: 1, idleTimeoutMillis: 0 });
    // A crash ends the idle connection, and the pool drops it.
    this.pool.on('error', () => undefined);
  }

  async run(statements: string): Promise<void> {
    await this.pool.query(statements);
  }

  async column<T = string>(text: string, ...values: unknown[]): Promise<T[]> {
    return (await this.pool.query<[T]>({ text, values, rowMode: 'array' })).rows.map(([value]) => value);
  }

  async empty(keptSchemas: string[] = []): Promise<void> {
    const schemas = await this.column(
      `SELECT quote_ident(nspname) FROM pg_namespace WHERE nspname !~ '^(pg_|information_schema$|public$)' AND nspname <> ALL ($1)`,
      keptSchemas,
    );
    if (schemas.length > 0) await this.run(`DROP SCHEMA ${schemas.join()} CASCADE`);
  }

  close(): Promise<void> {
    return this.pool.end();
  }
}

/** The owner's or the provider's server. */
export class Site {
  readonly database: Database;
  /** Where dumps are restored. */
  readonly spare: Database;

  private constructor(readonly server: Server) {
    this.database = new Database(server.url());
    this.spare = new Database(server.url('spare'));
  }

  static async start(bin: string | undefined): Promise<Site> {
    const site = new Site(await startServer({ bin, settings: SETTINGS }));
    await site.database.run('CREATE DATABASE spare');
    return site;
  }

  /** How often the server has replayed its log after a crash. */
  get recoveries(): number {
    return readFileSync(path.join(this.server.directory, 'log'), 'utf8').split('automatic recovery').length - 1;
  }

  async isAnyBlocked(backends: number[]): Promise<boolean> {
    const waiting = await this.database.column<number>('SELECT pid FROM pg_locks WHERE NOT granted');
    return waiting.some((pid) => backends.includes(pid));
  }

  /** Until then a commit may still be on its way. A backend that crashed stays listed until the server recovers. */
  async untilIdle(): Promise<void> {
    const others = `SELECT pid FROM pg_stat_activity WHERE backend_type = 'client backend' AND application_name <> $1`;
    await until('the server is up and the sessions are gone', () =>
      this.database.column(others, OURS).then(
        (pids) => pids.length === 0,
        () => false,
      ),
    );
  }

  async stop(): Promise<void> {
    await Promise.all([this.database.close(), this.spare.close()]);
    await this.server.stop();
  }
}
