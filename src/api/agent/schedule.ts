import { setTimeout as sleep } from 'node:timers/promises';
import { type F2Error, invalidOption } from '../../core/errors.js';
import { displayName } from '../../db/postgres/sql.js';
import { PARSERS } from '../../db/job/settings.js';
import { findKeyFault } from './check-keys.js';
import { type Config, type ConfigEntry, labelOf, targetsOf } from './config/config.js';
import { configOf } from './config/load.js';
import { nextTime } from './config/timetable.js';
import { History } from './history.js';
import type { Monitor } from './monitor.js';
import { RequestInbox } from './request-inbox.js';
import { groupByDatabase, run, type TableOutcome } from './run.js';

export interface LogEntry extends Record<string, unknown> {
  level: 'info' | 'warn' | 'error';
  event: 'started' | 'run-started' | 'run-succeeded' | 'run-failed' | 'run-skipped' | 'warning' | 'stopped';
}

export interface ScheduleOptions {
  config: string | Config;
  /** These override the configuration's. */
  metricsPort?: number;
  metricsAddress?: string;
  onLog?: (entry: LogEntry) => void;
  /** Stops the agent, which undoes a run in progress and then resolves. */
  signal: AbortSignal;
}

const POLL_MS = 2000;
const MAX_RETRY_SECONDS = 3600;

interface Entry {
  table: ConfigEntry;
  target: string;
  inbox?: RequestInbox;
  dueAt: number;
  failures: number;
  /** The requests that the coming run answers. */
  requests: Set<string>;
}

class Agent {
  private readonly entries: Entry[];
  private readonly inboxes: RequestInbox[];
  private readonly history: History;

  constructor(
    private readonly config: Config,
    private readonly monitor: Monitor,
    private readonly log: (entry: LogEntry) => void,
    private readonly signal: AbortSignal,
  ) {
    const recorded = config.tables.filter(({ ledger }) => ledger !== false);
    const warn = (message: string): void => log({ level: 'warn', event: 'warning', message });
    this.inboxes = groupByDatabase(recorded, ({ ledger, source }) => ledger || source).map(
      (tables) => new RequestInbox(tables, signal, warn),
    );
    this.entries = config.tables.map((table) => {
      const inbox = this.inboxes.find(({ tables }) => tables.includes(table));
      const entry = {
        table,
        target: targetsOf(table).map(displayName).join(', '),
        inbox,
        dueAt: Infinity,
        failures: 0,
        requests: new Set<string>(),
      };
      this.planNext(entry);
      return entry;
    });
    this.history = new History(this.entries, monitor, signal, warn);
  }

  /** With no usable key the agent stops at once, and not at 2 in the morning. Entries with one go on without the others. */
  async start(): Promise<{ table: string; error: F2Error }[]> {
    const faults = new Map<Entry, F2Error>();
    for (const entry of this.entries) {
      const fault = await findKeyFault(entry.table, this.signal);
      if (fault) faults.set(entry, fault);
    }
    if (faults.size === this.entries.length) throw faults.get(this.entries[0]!)!;
    await this.history.read();
    for (const { target } of faults.keys()) this.monitor.noteFailing(target, true);
    return [...faults].map(([{ table }, error]) => ({ table: labelOf(table), error }));
  }

  timetable(): { table: string; next?: string }[] {
    return this.entries.map(({ table, dueAt }) => ({
      table: labelOf(table),
      next: Number.isFinite(dueAt) ? new Date(dueAt).toISOString() : undefined,
    }));
  }

  /** One loop does everything, so an agent never overlaps itself. A time that comes during a table's run is skipped. */
  async work(): Promise<never> {
    for (;;) {
      await this.history.read();
      await this.takeRequests();
      const due = this.entries.filter(({ dueAt }) => dueAt <= Date.now());
      if (due.length > 0) await this.runNow(due);
      const wait = Math.min(POLL_MS, ...this.entries.map(({ dueAt }) => dueAt - Date.now()));
      await sleep(Math.max(0, wait), undefined, { signal: this.signal });
    }
  }

  async close(): Promise<void> {
    for (const inbox of this.inboxes) await inbox.close();
  }

  private planNext(entry: Entry): void {
    const { schedule: expression, timezone } = entry.table;
    entry.dueAt = expression === undefined ? Infinity : nextTime(expression, timezone, new Date()).getTime();
    entry.failures = 0;
    entry.requests.clear();
    if (Number.isFinite(entry.dueAt)) this.monitor.noteNext(entry.target, entry.dueAt);
  }

  private async takeRequests(): Promise<void> {
    for (const inbox of this.inboxes) {
      const asked = await inbox.poll();
      for (const entry of this.entries) {
        const unseen = asked.get(entry.table)?.filter((id) => !entry.requests.has(id)) ?? [];
        for (const id of unseen) entry.requests.add(id);
        if (unseen.length > 0) entry.dueAt = 0;
      }
    }
  }

  private async runNow(due: Entry[]): Promise<void> {
    this.log({ level: 'info', event: 'run-started', tables: due.map(({ table }) => labelOf(table)) });
    // An entry's tables succeed or fail together, so any outcome stands for all.
    const outcomes = new Map<Entry, TableOutcome>();
    await run({
      config: { tables: due.map(({ table }) => table) },
      signal: this.signal,
      onProgress: (event) => {
        if (event.type === 'warning')
          this.log({ level: 'warn', event: 'warning', table: event.table, message: event.message });
      },
      onTable: (outcome, table) => {
        const entry = due.find((each) => each.table === table)!;
        outcomes.set(entry, outcome);
        this.report(entry, outcome);
      },
    });
    for (const [entry, outcome] of outcomes) {
      const retryIn = this.retryIn(entry, outcome);
      if (retryIn !== undefined) {
        entry.failures++;
        entry.dueAt = Date.now() + 1000 * retryIn;
        continue;
      }
      // A request that had to give way stays open, and comes up again at the next poll.
      if (!gaveWay(outcome)) await entry.inbox?.answer(entry.requests, outcome.ok ? outcome.runId : undefined);
      this.planNext(entry);
    }
  }

  private retryIn({ failures }: Entry, outcome: TableOutcome): number | undefined {
    const { retries = 3, retryDelay = 10 } = this.config;
    if (outcome.ok || gaveWay(outcome) || !outcome.error.transient || failures >= retries) return undefined;
    return Math.min(MAX_RETRY_SECONDS, retryDelay * 2 ** failures);
  }

  private report(entry: Entry, outcome: TableOutcome): void {
    const table = entry.table.table ?? outcome.table;
    if (gaveWay(outcome)) {
      this.log({ level: 'info', event: 'run-skipped', table, message: 'Another run has this table.' });
      return;
    }
    this.monitor.noteOutcome(entry.target, outcome);
    if (outcome.ok) this.log({ level: 'info', event: 'run-succeeded', ...outcome, table });
    else
      this.log({
        level: 'error',
        event: 'run-failed',
        table,
        ...outcome.error,
        retryInSeconds: this.retryIn(entry, outcome),
      });
  }
}

function gaveWay(outcome: TableOutcome): boolean {
  return !outcome.ok && outcome.error.code === 'RUN_IN_PROGRESS';
}

/** The long-running agent: runs each table on its timetable and on request, until the signal stops it. */
export async function schedule(options: ScheduleOptions): Promise<void> {
  const config = configOf(options.config);
  const { signal, onLog = () => undefined } = options;
  if (config.tables.every((table) => table.schedule === undefined && table.ledger === false)) {
    throw invalidOption(
      'No table has a schedule, or a ledger to take requests from.',
      'Add "schedule:" to the configuration.',
    );
  }
  const port = options.metricsPort ?? config.metricsPort;
  const address = PARSERS.metricsAddress(options.metricsAddress ?? config.metricsAddress ?? '127.0.0.1');
  // Loaded here, so that other commands start without the metrics library.
  const monitor = new (await import('./monitor.js')).Monitor();
  const agent = new Agent(config, monitor, onLog, signal);
  try {
    const metricsPort = port === undefined ? undefined : await monitor.listen(PARSERS.metricsPort(port), address);
    const faults = await agent.start();
    onLog({ level: 'info', event: 'started', tables: agent.timetable(), metricsPort });
    for (const { table, error } of faults)
      onLog({ level: 'error', event: 'warning', table, code: error.code, message: error.message });
    await agent.work();
  } catch (error) {
    if (!signal.aborted) throw error;
  } finally {
    monitor.close();
    await agent.close();
  }
  onLog({ level: 'info', event: 'stopped' });
}
