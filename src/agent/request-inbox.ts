import { messageOf } from '../errors.js';
import { migrate } from '../ledger/migrate.js';
import { answerRequest, listOpenRequests } from '../ledger/requests.js';
import { parseTableName } from '../postgres/names.js';
import type { Session } from '../postgres/session.js';
import { Job } from '../runtime/job.js';
import type { TableConfig } from './config/config.js';

function isAskedFor(table: TableConfig, request: string): boolean {
  try {
    const [asked, own] = [parseTableName(request), parseTableName(table.table)];
    return asked.name === own.name && (asked.schema === undefined || asked.schema === (own.schema ?? 'public'));
  } catch {
    return false;
  }
}

/** The requests that `f2.request_run` leaves in one ledger. It polls, since LISTEN does not pass a transaction pooler. */
export class RequestInbox {
  private readonly job: Job;
  private session?: Session;
  private lastFault?: string;

  constructor(
    readonly tables: TableConfig[],
    signal: AbortSignal,
    private readonly warn: (message: string) => void,
  ) {
    this.job = new Job({ ...tables[0], signal });
  }

  /** The open requests' ids, by the table that each asks for. */
  async poll(): Promise<Map<TableConfig, string[]>> {
    const byTable = new Map<TableConfig, string[]>();
    await this.withLedger(async (ledger) => {
      for (const { id, table: request, state } of await listOpenRequests(ledger)) {
        const asked = this.tables.filter((table) => isAskedFor(table, request));
        for (const table of asked) byTable.set(table, [...(byTable.get(table) ?? []), id]);
        if (asked.length > 0 || state === 'unmatched') continue;
        await answerRequest(ledger, id, 'unmatched');
        this.warn(`A run was requested for ${JSON.stringify(request)}, which is not in the configuration.`);
      }
    });
    return byTable;
  }

  async answer(ids: Iterable<string>, runId: string | undefined): Promise<void> {
    for (const id of ids)
      await this.withLedger((ledger) => answerRequest(ledger, id, runId ? 'succeeded' : 'failed', runId));
  }

  close(): Promise<void> {
    return this.job.end();
  }

  /** A fault is reported once, and the next poll connects again. */
  private async withLedger(work: (ledger: Session) => Promise<void>): Promise<void> {
    try {
      const isNew = !this.session;
      const ledger = (this.session ??= await this.job.connect('ledger'));
      await this.job.begin(ledger, 'write');
      if (isNew) await migrate(ledger);
      await work(ledger);
      await ledger.commit();
      this.lastFault = undefined;
    } catch (error) {
      await this.job.disconnectAll();
      this.session = undefined;
      this.job.signal.throwIfAborted();
      if (messageOf(error) !== this.lastFault)
        this.warn(`f2.request_run cannot be served for now. ${messageOf(error)}`);
      this.lastFault = messageOf(error);
    }
  }
}
