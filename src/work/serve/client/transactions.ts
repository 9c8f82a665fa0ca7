import type { ServedCopy } from '../versions/served-copy.js';
import type { Lease, Versions } from '../versions/versions.js';
import { sqlError } from '../wire/errors.js';
import type { Backend } from './backend.js';
import { SessionState } from './session-state.js';
import { type Statement, standsAlone } from './statements.js';

/** Rows are loaded by another connection while the transaction runs. They are all of one version, so it still sees one state. */
export const MODE = 'ISOLATION LEVEL READ COMMITTED, READ ONLY';

const WRITTEN = `SELECT pg_catalog.pg_current_xact_id_if_assigned() IS NOT NULL,
  EXISTS (SELECT FROM pg_catalog.pg_cursor() WHERE is_holdable AND creation_time OPERATOR(pg_catalog.>=) pg_catalog.now())`;

/** Keeps each of a client's transactions on one version, and begins the next on the latest. */
export class Transactions {
  readonly state = new SessionState();
  backend?: Backend;
  lease?: Lease;
  /** Whether this transaction has called a function that may run SQL of its own. */
  hasRunCode = false;
  /** Whether the backend's transaction is ours. It stands for the implicit one, in which no savepoint can be made. */
  private isImplicit = false;
  private copy?: ServedCopy;
  private isClosed = false;

  /** `startup` has the settings that the client asked for as it connected. */
  constructor(
    private readonly versions: Versions,
    private readonly startup: Map<string, string>,
  ) {}

  /** As the client is told it. */
  get status(): string {
    return this.isImplicit ? 'I' : (this.backend?.status ?? 'I');
  }

  /** The backend, on a version that stays. */
  async connect(): Promise<Backend> {
    if (this.backend?.isClosed && this.backend.status === 'I') this.drop();
    const { copy } = (this.lease ??= await this.versions.lease());
    if (!this.backend || this.copy !== copy) {
      this.backend?.close();
      this.backend = undefined;
      const backend = await copy.connect(this.startup);
      await this.state.restore(backend).catch((error: unknown) => {
        backend.close();
        throw error;
      });
      [this.backend, this.copy] = [backend, copy];
    }
    if (this.isClosed) this.backend.close();
    return this.backend;
  }

  /** The backend, in a transaction in which the statement can be probed. */
  async enter(statement: Statement | undefined): Promise<Backend> {
    const backend = await this.connect();
    this.hasRunCode &&= backend.status !== 'I';
    if (statement && standsAlone(statement)) await this.endImplicit(backend);
    else if (backend.status === 'I') {
      this.isImplicit = true;
      await backend.run([`BEGIN ${MODE}`]);
    }
    return backend;
  }

  /**
   * Call it before each COMMIT. Up to PostgreSQL 15, a function can make its transaction writable by resetting
   * transaction_read_only. A cursor WITH HOLD is run by the COMMIT itself, after this check.
   */
  async refuseWritten(backend: Backend): Promise<void> {
    if (backend.status !== 'T') return;
    const [hasWritten, holdsCursor] = (await backend.run([WRITTEN]))[0]!.rows[0]!.map((flag) => flag === 't');
    if (!hasWritten && !(holdsCursor && this.hasRunCode)) return;
    await backend.run(['ROLLBACK']);
    throw hasWritten
      ? sqlError('25006', 'cannot commit a write or a transaction ID in a read-only transaction')
      : sqlError('0A000', 'cannot hold a cursor from a transaction that calls a function which runs queries');
  }

  /** At a Sync, and at the end of a simple query. */
  async finish(): Promise<void> {
    const { backend, state } = this;
    try {
      if (backend) await this.endImplicit(backend);
      await backend?.sync();
      if (backend?.status === 'I') await state.remember(backend);
    } finally {
      if (this.status === 'I' && !state.hasHeldCursors) this.release();
    }
  }

  /** Gives up the backend and its version. */
  drop(): void {
    this.backend?.close();
    this.backend = undefined;
    this.isImplicit = this.state.hasHeldCursors = false;
    this.release();
  }

  /** Stops what the backend is doing, for good. */
  interrupt(): void {
    this.isClosed = true;
    this.backend?.close();
  }

  private release(): void {
    this.lease?.release();
    this.lease = undefined;
  }

  private async endImplicit(backend: Backend): Promise<void> {
    if (!this.isImplicit) return;
    try {
      await this.refuseWritten(backend);
      if (backend.status !== 'I') await backend.run([backend.status === 'E' ? 'ROLLBACK' : 'COMMIT']);
    } finally {
      // A cancel request may have met the COMMIT itself.
      if (backend.status !== 'I' && !backend.isClosed) await backend.run(['ROLLBACK']);
      this.isImplicit = false;
    }
  }
}
