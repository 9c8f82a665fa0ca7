import { setMaxListeners } from 'node:events';
import { setImmediate } from 'node:timers/promises';
import { refused } from '../errors.js';
import type { Database } from '../postgres/database.js';
import { openSession } from '../postgres/open-session.js';
import type { Session } from '../postgres/session.js';
import { begin } from '../postgres/transaction.js';
import type { JobOptions, JobReport, Step } from './options.js';
import { PARSERS } from './settings.js';

export type Role = 'source' | 'target' | 'ledger';

/** What every job has: its connections, its progress and timings, and the clean-up that follows it. */
export class Job {
  readonly signal: AbortSignal;
  readonly lockTimeoutSeconds: number;
  readonly report: JobReport = { seconds: {}, warnings: [] };
  /** The queries sent to find MASs, FDs and classes. */
  queries = 0;
  private readonly sessions = new Map<Session, Database>();
  private readonly cleanUps: (() => unknown)[] = [];
  private current?: { step: Step; done: number; total?: number };

  constructor(readonly options: JobOptions) {
    this.lockTimeoutSeconds = PARSERS.lockTimeout(options.lockTimeout ?? 60);
    // Each session listens to a signal of the job's own, so the caller's gets one listener, and only for a while.
    const controller = new AbortController();
    const abort = (): void => controller.abort(options.signal?.reason);
    if (options.signal?.aborted) abort();
    options.signal?.addEventListener('abort', abort);
    this.defer(() => options.signal?.removeEventListener('abort', abort));
    this.signal = controller.signal;
    setMaxListeners(0, this.signal);
  }

  async connect(role: Role, signal: AbortSignal = this.signal): Promise<Session> {
    const { source = '', target, ledger } = this.options;
    const database = { source, target: target ?? source, ledger: ledger || source }[role];
    this.checkPoolHasRoom(database);
    const session = await openSession(database, {
      side: role === 'target' ? 'target' : 'source',
      owner: role === 'target' ? this.ownerOf(database) : undefined,
      signal,
      warn: (message) => this.warn(message),
    });
    this.sessions.set(session, database);
    return session;
  }

  /** The owner's connection string, unless the target is that same database. */
  ownerOf(target: Database): string | undefined {
    const { source = '' } = this.options;
    if (target === source) return undefined;
    return typeof source === 'string' ? source : '';
  }

  async disconnect(session: Session): Promise<void> {
    this.sessions.delete(session);
    await session.close();
  }

  async disconnectAll(): Promise<void> {
    for (const session of this.sessions.keys()) await this.disconnect(session);
  }

  begin(session: Session, mode: 'snapshot' | 'write'): Promise<void> {
    return begin(session, { mode, lockTimeoutSeconds: this.lockTimeoutSeconds });
  }

  /** One transaction, on a connection of its own. */
  async transaction<T>(role: Role, work: (session: Session) => Promise<T>, signal?: AbortSignal): Promise<T> {
    const session = await this.connect(role, signal);
    try {
      await this.begin(session, 'write');
      const result = await work(session);
      await session.commit();
      return result;
    } finally {
      await this.disconnect(session);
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
    this.options.onProgress?.({ type: 'step', ...this.current });
  }

  warn(message: string): void {
    if (this.report.warnings.includes(message)) return;
    this.report.warnings.push(message);
    this.options.onProgress?.({ type: 'warning', message });
  }

  defer(cleanUp: () => unknown): void {
    this.cleanUps.push(cleanUp);
  }

  /** Closes a resource when the job ends. */
  own<Resource extends { close(): unknown }>(resource: Resource): Resource {
    this.defer(() => resource.close());
    return resource;
  }

  async end(): Promise<void> {
    await this.disconnectAll();
    for (const cleanUp of this.cleanUps) await cleanUp();
  }

  /** Waiting for a connection that this job itself holds would never end. */
  private checkPoolHasRoom(database: Database): void {
    const size = typeof database === 'string' ? Infinity : (database.options?.max ?? Infinity);
    const held = [...this.sessions.values()].filter((other) => other === database).length;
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
