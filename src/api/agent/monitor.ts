import { once } from 'node:events';
import { createServer, type Server } from 'node:http';
import type { AddressInfo } from 'node:net';
import { Counter, Gauge, Registry } from 'prom-client';
import { codeOf, messageOf, refused } from '../../core/errors.js';
import type { TableOutcome } from './run.js';
import type { TableStatus } from './status.js';

/** The agent's health and Prometheus metrics. Tables are labelled by their encrypted name. */
export class Monitor {
  private readonly registry = new Registry();
  private readonly failing = new Set<string>();
  /** The entries whose last run the ledger has not yet told of. */
  private readonly unknown = new Set<string>();
  private readonly runs = this.metric(Counter, 'runs_total', 'Runs, by how they ended.', 'outcome');
  private readonly rows = this.metric(Counter, 'rows_written_total', 'Rows written at the provider.', 'operation');
  private readonly lastSuccess = this.metric(Gauge, 'last_success_timestamp_seconds', 'When a run last succeeded.');
  private readonly lastSeconds = this.metric(
    Gauge,
    'last_run_seconds',
    'How long the steps of the last successful run took.',
  );
  private readonly lastFailed = this.metric(Gauge, 'last_run_failed', '1 if the last run failed.');
  private readonly next = this.metric(Gauge, 'next_run_timestamp_seconds', 'When the next run is due.');
  private server?: Server;

  /** Until more is known of it, an entry is not healthy: a restart must not turn a failure green. */
  expect(entry: string): void {
    this.unknown.add(entry);
  }

  isUnknown(entry: string): boolean {
    return this.unknown.has(entry);
  }

  /** What the ledger says of the time before this agent started. */
  noteHistory(entry: string, tables: TableStatus[], hasFailed: boolean): void {
    this.noteFailing(entry, hasFailed);
    for (const { target, successAgeSeconds } of tables)
      if (typeof successAgeSeconds === 'number')
        this.lastSuccess.set({ table: target }, Date.now() / 1000 - successAgeSeconds);
  }

  noteFailing(entry: string, hasFailed: boolean): void {
    this.unknown.delete(entry);
    this.lastFailed.set({ table: entry }, hasFailed ? 1 : 0);
    this.failing[hasFailed ? 'add' : 'delete'](entry);
  }

  /** `entry` is the table itself, or stands for several, whose failure is one. */
  noteOutcome(entry: string, outcome: TableOutcome): void {
    const table = outcome.ok ? outcome.target : entry;
    this.runs.inc({ table, outcome: outcome.ok ? outcome.mode : 'failed' });
    this.noteFailing(entry, !outcome.ok);
    if (!outcome.ok) return;
    this.rows.inc({ table, operation: 'insert' }, outcome.inserted);
    this.rows.inc({ table, operation: 'delete' }, outcome.deleted);
    this.lastSuccess.set({ table }, Date.now() / 1000);
    this.lastSeconds.set(
      { table },
      Object.values(outcome.seconds).reduce((sum, seconds) => sum + seconds, 0),
    );
  }

  noteNext(table: string, dueAt: number): void {
    this.next.set({ table }, dueAt / 1000);
  }

  /** Returns the port. */
  async listen(port: number, address: string): Promise<number> {
    const server = createServer((request, response) => {
      void this.respond(request.url?.split('?')[0]).then(([status, type, body]) =>
        response.writeHead(status, { 'content-type': type }).end(body),
      );
    });
    await once(server.listen(port, address), 'listening').catch((error: unknown) => {
      throw refused(
        'PORT_UNAVAILABLE',
        `Cannot listen on port ${port} of ${address} (${codeOf(error) ?? messageOf(error)}).`,
        'Choose another metrics-port or metrics-address.',
      );
    });
    this.server = server;
    return (server.address() as AddressInfo).port;
  }

  close(): void {
    this.server?.close().closeAllConnections();
  }

  private async respond(path: string | undefined): Promise<[status: number, type: string, body: string]> {
    if (path === '/metrics') return [200, this.registry.contentType, await this.registry.metrics()];
    if (path !== '/healthz' && path !== '/health') return [404, 'text/plain', 'Try /healthz, /health or /metrics.\n'];
    const ok = this.failing.size === 0 && this.unknown.size === 0;
    // A restart does not mend a failing table, so /healthz, which is for liveness probes, stays 200.
    return [
      ok || path === '/healthz' ? 200 : 503,
      'application/json',
      `${JSON.stringify({ ok, failing: [...this.failing], unknown: [...this.unknown] })}\n`,
    ];
  }

  private metric<M>(
    Kind: new (options: { name: string; help: string; labelNames: string[]; registers: Registry[] }) => M,
    name: string,
    help: string,
    ...labels: string[]
  ): M {
    return new Kind({ name: `f2_pg_${name}`, help, labelNames: ['table', ...labels], registers: [this.registry] });
  }
}
