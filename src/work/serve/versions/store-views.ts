import { changedMeanwhile, F2Error, hasCode, refused } from '../../../core/errors.js';
import { Job } from '../../../db/job/job.js';
import type { JobOptions } from '../../../db/job/options.js';
import type { Session } from '../../../db/postgres/session.js';
import { displayName, isAmong } from '../../../db/postgres/sql.js';
import { readContents, type StoredContents } from '../../query/copy/stored-contents.js';
import type { HeldTable } from '../../query/rows/workspace.js';
import type { OpenStored } from '../../read/open-stored.js';
import { StoreView, type ViewRequest } from '../../read/store-view.js';
import { SERVE_LIMITS } from '../limits.js';

// The server's connections to the provider. A view of the store holds locks that a sync waits for, so none outlives a
// fetch by more than a moment, however long a client's transaction lasts.

const VIEW_MS = 1000;

export interface Version {
  /** It is closed, and still knows what it saw. */
  view: StoreView;
  contents: StoredContents;
}

/** One connection, and the view that it may have open. */
class Reader {
  readonly stop = new AbortController();
  readonly job: Job;
  isBusy = false;
  private session?: Session;
  private open?: { view: StoreView; asOf: unknown; since: number; tables: Map<string, OpenStored> };

  constructor(options: JobOptions) {
    this.job = new Job({ ...options, signal: this.stop.signal });
  }

  get hasView(): boolean {
    return this.open !== undefined;
  }

  /** In no transaction. */
  async connection(): Promise<Session> {
    await this.closeView();
    if (this.session?.isUsable) return this.session;
    await this.job.disconnectAll();
    return (this.session = await this.job.connect('target'));
  }

  async view(request: ViewRequest): Promise<StoreView> {
    if (!this.open || this.open.asOf !== request.asOf || !this.session?.isUsable) {
      const view = await StoreView.open(this.job, request, undefined, await this.connection());
      this.open = { view, asOf: request.asOf, since: performance.now(), tables: new Map() };
    }
    return this.open.view;
  }

  /** Undefined unless the view has the very rows that `table` stands for. */
  async find(request: ViewRequest, { place, manifest }: HeldTable): Promise<OpenStored | undefined> {
    const view = await this.view(request);
    if (!isAmong(view.tables)(place)) return undefined;
    const stored = this.open!.tables.get(displayName(place)) ?? (await view.open(place));
    this.open!.tables.set(displayName(place), stored);
    return stored.manifest.runId === manifest.runId ? stored : undefined;
  }

  async closeView(olderThanMs = 0): Promise<void> {
    if (this.open && performance.now() - this.open.since < olderThanMs) return;
    this.open = undefined;
    // A connection that is lost holds no locks, and is made anew at its next use.
    if (this.session?.inTransaction) await this.session.rollBack().catch(() => undefined);
  }
}

export class StoreViews {
  private readonly watcher: Reader;
  private readonly readers: Reader[] = [];
  private readonly waiting: (() => void)[] = [];
  private readonly timer = setInterval(() => void this.closeViews(VIEW_MS), VIEW_MS / 4);

  constructor(
    private readonly options: JobOptions,
    private request: ViewRequest,
  ) {
    this.watcher = new Reader(options);
  }

  /** The version to serve, unless it is still `known`. One call at a time. */
  async newerThan(known: Version | undefined): Promise<Version | undefined> {
    if (known && this.request.asOf !== undefined) return undefined;
    try {
      // The provider may have restarted without our noticing.
      return await this.look(known).catch((error: unknown) => {
        if (!(error instanceof F2Error && error.transient) || hasCode(error, 'CONNECTION_FAILED')) throw error;
        return this.look(known);
      });
    } finally {
      await this.watcher.closeView();
    }
  }

  /** `signal` ends the connection, which is the only way to stop a COPY. */
  async withStored<T>(
    { view }: Version,
    table: HeldTable,
    signal: AbortSignal,
    work: (job: Job, stored: OpenStored) => Promise<T>,
  ): Promise<T> {
    const reader = await this.take();
    const stop = (): void => reader.stop.abort(signal.reason);
    signal.addEventListener('abort', stop);
    try {
      signal.throwIfAborted();
      await reader.closeView(VIEW_MS);
      const stored = (await reader.find(this.request, table)) ?? (await this.findEarlier(reader, view, table));
      const turn = new Job(this.options, reader.job);
      return await turn.turn(() => work(turn, stored));
    } catch (error) {
      stop();
      throw error;
    } finally {
      signal.removeEventListener('abort', stop);
      await this.giveBack(reader);
    }
  }

  async close(): Promise<void> {
    clearInterval(this.timer);
    for (const { stop, job } of [this.watcher, ...this.readers]) {
      await job.disconnectAll();
      stop.abort();
    }
  }

  private async look(known: Version | undefined): Promise<Version | undefined> {
    const { watcher } = this;
    if (known) {
      const session = await watcher.connection();
      await watcher.job.begin(session, 'write');
      if (await known.view.isLatest(session)) return undefined;
    }
    const view = await watcher.view(this.request);
    if (view.id === known?.view.id) return undefined;
    // A time would mean another version after the next sync, if it lies in the future.
    if (this.request.asOf !== undefined && view.number !== undefined)
      this.request = { ...this.request, asOf: view.number };
    await this.closeViews(0);
    const contents = await readContents(view, (message) => watcher.job.warn(message));
    if (contents.tables.length === 0 && !known)
      throw refused(
        'NOT_ENCRYPTED',
        `${view.session.address} holds no encrypted table.`,
        'Give the --target and --target-schema that they were encrypted with.',
      );
    for (const note of watcher.job.report.notes ?? []) watcher.job.warn(note);
    return { view, contents };
  }

  /** A sync has replaced the table since the transaction began. Or the reader's view is from just before that sync. */
  private async findEarlier(reader: Reader, { number }: StoreView, table: HeldTable): Promise<OpenStored> {
    await reader.closeView();
    const stored = await reader.find({ ...this.request, asOf: number }, table).catch((error: unknown) => {
      if (!(error instanceof F2Error && error.kind === 'refused')) throw error;
    });
    if (stored) return stored;
    throw changedMeanwhile(
      'target',
      `A sync has replaced ${displayName(table.manifest.source)}, and the version that this transaction reads is not kept.`,
    );
  }

  private async take(): Promise<Reader> {
    for (const { readers } = this; ;) {
      const free = readers.filter(({ isBusy }) => !isBusy);
      let reader = free.find(({ hasView }) => hasView) ?? free[0];
      if (!reader && readers.length < SERVE_LIMITS.providerConnections)
        readers.push((reader = new Reader(this.options)));
      if (reader) return Object.assign(reader, { isBusy: true });
      await new Promise<void>((resolve) => this.waiting.push(resolve));
    }
  }

  private async giveBack(reader: Reader): Promise<void> {
    if (reader.stop.signal.aborted) this.readers.splice(this.readers.indexOf(reader), 1);
    reader.isBusy = false;
    this.waiting.shift()?.();
    if (reader.stop.signal.aborted) await reader.job.end();
  }

  private async closeViews(olderThanMs: number): Promise<void> {
    for (const reader of [...this.readers]) {
      if (reader.isBusy || !reader.hasView) continue;
      reader.isBusy = true;
      await reader.closeView(olderThanMs);
      reader.isBusy = false;
      this.waiting.shift()?.();
    }
  }
}
