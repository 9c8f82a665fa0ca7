import { F2Error } from '../../core/errors.js';
import { runJob } from '../../db/job/job.js';
import { isDenied } from '../../db/postgres/server-errors.js';
import type { ConfigEntry } from './config/config.js';
import type { Monitor } from './monitor.js';
import { statusFrom } from './status.js';

const RETRY_MS = 10_000;

/** Tells the monitor how each entry's last run ended before this agent started, as soon as the ledger can be read. */
export class History {
  private nextTry = 0;
  private readonly warned = new Set<string>();

  /** `target` is an entry's name at the monitor. */
  constructor(
    private readonly entries: { table: ConfigEntry; target: string }[],
    private readonly monitor: Monitor,
    private readonly signal: AbortSignal,
    private readonly warn: (message: string) => void,
  ) {
    for (const { target } of entries) monitor.expect(target);
  }

  async read(): Promise<void> {
    if (Date.now() < this.nextTry) return;
    const { monitor, signal } = this;
    for (const { table: entry, target } of this.entries.filter((each) => monitor.isUnknown(each.target))) {
      try {
        const { tables, problems } = await runJob({ ...entry, signal }, (job) => statusFrom(job, entry));
        monitor.noteHistory(
          target,
          tables,
          problems.some(({ reason }) => reason === 'failed'),
        );
      } catch (error) {
        if (!(error instanceof F2Error)) throw error;
        // Where the role may use no ledger, there is no history to wait for.
        if (isDenied(error)) monitor.noteFailing(target, false);
        else if (this.nextTry > 0 && !this.warned.has(target)) {
          // Not at the first try, so that `started` stays the log's first line.
          this.warned.add(target);
          this.warn(`/health fails until the ledger tells how ${target} last ran. ${error.problem}`);
        }
      }
    }
    this.nextTry = Date.now() + RETRY_MS;
  }
}
