import { setMaxListeners } from 'node:events';
import { setImmediate } from 'node:timers/promises';
import { aboutSubject, refused } from '../../core/errors.js';
import type { Database } from '../postgres/database.js';
import { openSession } from '../postgres/open-session.js';
import type { Session } from '../postgres/session.js';
import { begin } from '../postgres/transaction.js';
import type { JobOptions, JobReport, PasswordOptions, ProgressEvent, Step } from './options.js';
import { PARSERS } from './settings.js';

export type Role = 'source' | 'target' | 'ledger';

/** A ledger connection that was in use this recently is used again, rather than opened anew for each table. */
const SPARE_MS = 5000;

type Databases = Pick<JobOptions, 'source' | 'target' | 'ledger'> & PasswordOptions;

/** What every job has: its connections, its progress and timings, and the clean-up that follows it. */
export class Job {
  readonly signal: AbortSignal;
  readonly lockTimeoutSeconds: number;
  /** With their password commands, so that another job can be given the same. */
  readonly databases: Databases;
  readonly passwords: PasswordOptions;
  readonly report: JobReport;
  /** The queries sent to find MASs, FDs and classes. */
  queries = 0;
  private readonly onProgress: JobOptions['onProgress'];
  private readonly connections: { open: Map<Session, Database>; spare?: { session: Session; since: number } };
  private readonly cleanUps: (() => unknown)[] = [];
  /** Among several tables, the one that this job is for. */
  private table?: string;
  private current?: { step: Step; done: number; total?: number };

  /** A job that has a `parent` shares its connections and its signal. */
  constructor(options: JobOptions, parent?: Job, report: JobReport = { seconds: {}, warnings: [] }) {
    const { source, target, ledger, lockTimeout = 60, onProgress, signal } = options;
    this.passwords = { passwordCommand: options.passwordCommand, targetPasswordCommand: options.targetPasswordCommand };
    this.databases = { source, target, ledger, ...this.passwords };
    this.lockTimeoutSeconds = PARSERS.lockTimeout(lockTimeout);
    this.report = report;
    this.onProgress = onProgress;
    this.connections = parent?.connections ?? { open: new Map() };
    this.signal = parent?.signal ?? this.follow(signal);
  }

  /** A job for each table, whose clean-up can come early. With `several`, each has its own report too. */
  parts(tables: string[], several: boolean): Job[] {
    return tables.map((table, index) => {
      const among = { place: index + 1, tables: tables.length };
      const labelled = (event: ProgressEvent): void =>
        this.onProgress?.(event.type === 'step' ? { ...event, table, among } : { ...event, table });
      const options = { ...this.databases, lockTimeout: this.lockTimeoutSeconds };
      const part = several
        ? new Job({ ...options, onProgress: labelled }, this)
        : new Job({ ...options, onProgress: this.onProgress }, this, this.report);
      if (several) part.table = table;
      this.defer(() => part.cleanUp());
      return part;
    });
  }

  /** Runs a table's turn, names the table in any failure, and frees what the turn took. */
  async turn<T>(work: () => Promise<T>): Promise<T> {
    try {
      return await work();
    } catch (error) {
      throw this.table === undefined || this.signal.aborted ? error : aboutSubject(this.table, error);
    } finally {
      await this.cleanUp();
    }
  }

  async connect(role: Role, signal: AbortSignal = this.signal): Promise<Session> {
    const { source = '', target, ledger } = this.databases;
    const database = { source, target: target ?? source, ledger: ledger || source }[role];
    this.checkPoolHasRoom(database);
    const session = await openSession(database, {
      side: role === 'target' ? 'target' : 'source',
      owner: role === 'target' ? this.ownerOf(database) : undefined,
      signal,
      ...this.passwords,
      warn: (message) => this.warn(message),
    });
    this.connections.open.set(session, database);
    return session;
  }

  /** The owner's connection string, unless the target is that same database. */
  ownerOf(target: Database): string | undefined {
    const { source = '' } = this.databases;
    if (target === source) return undefined;
    return typeof source === 'string' ? source : '';
  }

  async disconnect(session: Session): Promise<void> {
    this.connections.open.delete(session);
    await session.close();
  }

  async disconnectAll(): Promise<void> {
    for (const session of this.connections.open.keys()) await this.disconnect(session);
  }

  begin(session: Session, mode: 'snapshot' | 'write'): Promise<void> {
    return begin(session, { mode, lockTimeoutSeconds: this.lockTimeoutSeconds });
  }

  /** One transaction, on a connection that nothing else is using. */
  async transaction<T>(role: Role, work: (session: Session) => Promise<T>, signal?: AbortSignal): Promise<T> {
    const isSpared = role === 'ledger' && !signal;
    const session = (isSpared && (await this.takeSpare())) || (await this.connect(role, signal));
    try {
      await this.begin(session, 'write');
      const result = await work(session);
      await session.commit();
      return result;
    } finally {
      // A caller's pool does its own sparing.
      const isOurs = typeof this.connections.open.get(session) === 'string';
      if (isSpared && isOurs && !session.inTransaction && !this.connections.spare)
        this.connections.spare = { session, since: Date.now() };
      else await this.disconnect(session);
    }
  }

  async step<T>(step: Step, total: number | undefined, work: () => Promise<T> | T): Promise<T> {
    const started = performance.now();
    this.current = { step, done: 0, total };
    try {
      await this.advance(0);
      return await work();
    } finally {
      const seconds = (this.report.seconds[step] ?? 0) + (performance.now() - started) / 1000;
      this.report.seconds[step] = Math.round(seconds * 1000) / 1000;
    }
  }

  advance(count: number): Promise<void> {
    this.progress(count);
    return this.pause();
  }

  /** Lets signals and lost connections be noticed amid long computation. */
  async pause(): Promise<void> {
    await setImmediate();
    this.signal.throwIfAborted();
  }

  progress(count: number): void {
    if (!this.current) return;
    this.current.done += count;
    this.onProgress?.({ type: 'step', ...this.current });
  }

  warn(message: string): void {
    if (this.report.warnings.includes(message)) return;
    this.report.warnings.push(message);
    this.onProgress?.({ type: 'warning', message });
  }

  note(message: string): void {
    this.report.notes = [...new Set([...(this.report.notes ?? []), message])];
  }

  defer(cleanUp: () => unknown): void {
    this.cleanUps.push(cleanUp);
  }

  /** Closes a resource when the job ends. */
  own<Resource extends { close(): unknown }>(resource: Resource): Resource {
    this.defer(() => resource.close());
    return resource;
  }

  async cleanUp(): Promise<void> {
    for (const cleanUp of this.cleanUps.splice(0)) await cleanUp();
  }

  async end(): Promise<void> {
    await this.disconnectAll();
    await this.cleanUp();
  }

  /** Each session listens to a signal of the job's own, so the caller's gets one listener, and only for a while. */
  private follow(signal: AbortSignal | undefined): AbortSignal {
    const controller = new AbortController();
    const abort = (): void => controller.abort(signal?.reason);
    if (signal?.aborted) abort();
    signal?.addEventListener('abort', abort);
    this.defer(() => signal?.removeEventListener('abort', abort));
    setMaxListeners(0, controller.signal);
    return controller.signal;
  }

  private async takeSpare(): Promise<Session | undefined> {
    const { spare } = this.connections;
    this.connections.spare = undefined;
    if (!spare || (spare.session.isUsable && Date.now() - spare.since < SPARE_MS)) return spare?.session;
    await this.disconnect(spare.session);
    return undefined;
  }

  /** Waiting for a connection that this job itself holds would never end. */
  private checkPoolHasRoom(database: Database): void {
    const size = typeof database === 'string' ? Infinity : (database.options?.max ?? Infinity);
    const held = [...this.connections.open.values()].filter((other) => other === database).length;
    if (held < size) return;
    throw refused(
      'POOL_TOO_SMALL',
      `The job needs more than the pool's ${size} connections at once.`,
      "Raise the pool's max.",
    );
  }
}

export async function runJob<T>(options: JobOptions, work: (job: Job) => Promise<T>): Promise<T> {
  const job = new Job(options);
  try {
    return await work(job);
  } finally {
    await job.end();
  }
}
