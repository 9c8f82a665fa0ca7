import { setTimeout as sleep } from 'node:timers/promises';
import type { JobOptions } from '../../../db/job/options.js';
import { Turns } from '../../query/rows/turns.js';
import type { StoreAccess } from '../../query/rows/workspace.js';
import type { ViewRequest } from '../../read/store-view.js';
import { SERVE_LIMITS } from '../limits.js';
import { ServedCopy } from './served-copy.js';
import { StoreViews } from './store-views.js';

/** A transaction's hold on one version. */
export interface Lease {
  copy: ServedCopy;
  /** `signal` rejects at once. The version is still held until the work has really ended. */
  whileHeld<T>(signal: AbortSignal, work: (store: StoreAccess) => Promise<T>): Promise<T>;
  release(): void;
}

export interface ServedStore extends ViewRequest {
  useIndexes: boolean;
  threads: number;
}

/** So long new transactions wait for the old ones to end, which saves making a new database. */
const PATIENCE_MS = 1000;

/** Gives each transaction the latest version, and drops the copies of those that nobody reads any more. */
export class Versions {
  private current?: ServedCopy;
  /** The oldest first. */
  private readonly earlier: ServedCopy[] = [];
  private readonly views: StoreViews;
  private readonly changes = new Turns();
  private readonly drops = new Turns();
  /** The looks at the provider that have begun, and the number of the last that succeeded. */
  private readonly looks = { begun: 0, done: 0 };
  private wasUsed = false;
  private isClosed = false;
  private readonly timer = setInterval(() => this.inBackground(this.tidy()), SERVE_LIMITS.idleSeconds * 1000);

  constructor(
    private readonly options: JobOptions,
    private readonly store: ServedStore,
    private readonly onFailure: (error: unknown) => void,
  ) {
    this.views = new StoreViews(options, store);
  }

  lease(): Promise<Lease> {
    const { looks } = this;
    const before = looks.begun;
    return this.changes.take(async () => {
      // A look that began after this call will do, so clients that wait together share one.
      if (looks.done <= before || !this.current?.isUsable) {
        const look = ++looks.begun;
        await this.followStore();
        looks.done = look;
      }
      const copy = this.current!;
      const { version } = copy;
      const hold = (): (() => void) => {
        this.wasUsed = true;
        copy.users++;
        return () => {
          copy.users--;
          this.dropUnused();
        };
      };
      const whileHeld: Lease['whileHeld'] = (signal, work) =>
        new Promise((resolve, reject) => {
          signal.throwIfAborted();
          const release = hold();
          const onAbort = (): void => reject(signal.reason as Error);
          signal.addEventListener('abort', onAbort);
          void work({ ...this.store, withStored: (table, use) => this.views.withStored(version, table, signal, use) })
            .then(resolve, reject)
            .finally(() => {
              signal.removeEventListener('abort', onAbort);
              release();
            });
        });
      return { copy, whileHeld, release: hold() };
    });
  }

  async close(): Promise<void> {
    this.isClosed = true;
    clearInterval(this.timer);
    await this.changes.take(() => this.views.close());
    this.retire();
    for (const copy of this.earlier.splice(0)) this.inBackground(this.drops.take(() => copy.drop()));
    await this.drops.take(() => Promise.resolve());
  }

  private async followStore(): Promise<void> {
    if (this.isClosed) throw new Error('The server is closing.');
    if (this.current?.isUsable === false) this.retire();
    const { current } = this;
    const version = await this.views.newerThan(current?.version);
    if (!version) return;
    if (current?.fits(version)) {
      for (let waited = 0; current.users > 0 && waited < PATIENCE_MS; waited += 10) await sleep(10);
      if (current.users === 0) return current.advance(version);
    }
    this.retire();
    // After a restart the old copy has lost its lock, and making the new one would drop it a second time.
    await this.drops.take(() => Promise.resolve());
    this.current = await ServedCopy.make(this.options, version);
  }

  private retire(): void {
    if (this.current) this.earlier.push(this.current);
    this.current = undefined;
    this.dropUnused();
  }

  private dropUnused(): void {
    const { earlier } = this;
    for (const copy of [...earlier]) {
      if (copy.users > 0 && earlier.length <= SERVE_LIMITS.earlierCopies) continue;
      earlier.splice(earlier.indexOf(copy), 1);
      this.inBackground(this.drops.take(() => copy.drop()));
    }
  }

  /** Decrypted rows stay no longer than they are of use. */
  private tidy(): Promise<void> {
    return this.changes.take(async () => {
      if (this.current?.isUsable === false) this.retire();
      if (!this.wasUsed && this.current?.users === 0) await this.current.empty();
      this.wasUsed = false;
    });
  }

  private inBackground(work: Promise<void>): void {
    work.catch(this.onFailure);
  }
}
