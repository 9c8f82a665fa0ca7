import { hasCode, messageOf } from '../../core/errors.js';
import { migrate } from '../../db/ledger/migrate.js';
import { answerRequest, listOpenRequests } from '../../db/ledger/requests.js';
import { parseTableName, type SpelledName } from '../../db/postgres/names.js';
import type { Session } from '../../db/postgres/session.js';
import { Job } from '../../db/job/job.js';
import { isTakenBy, tableChoice } from '../../db/job/table-choice.js';
import type { ConfigEntry } from './config/config.js';

/** A schema's entry takes a table that is asked for with that schema. For `public`, a bare name will do. */
function isAskedFor(entry: ConfigEntry, request: string): boolean {
  let asked: SpelledName;
  try {
    asked = parseTableName(request);
  } catch (error) {
    if (hasCode(error, 'INVALID_OPTION')) return false;
    throw error;
  }
  const choice = tableChoice(entry);
  const { names, scope } = choice;
  if (scope) return isTakenBy(choice)({ schema: asked.schema ?? 'public', name: asked.name });
  return names
    .map(parseTableName)
    .some(
      (own) => asked.name === own.name && (asked.schema === undefined || asked.schema === (own.schema ?? 'public')),
    );
}

/** The requests that `f2.request_run` leaves in one ledger. It polls, since LISTEN does not pass a transaction pooler. */
export class RequestInbox {
  private readonly job: Job;
  private session?: Session;
  private lastFault?: string;
  /** By request, the run that served it, if one did. They stay until the ledger has them, so that no request runs twice. */
  private readonly answers = new Map<string, string | undefined>();

  constructor(
    readonly tables: ConfigEntry[],
    signal: AbortSignal,
    private readonly warn: (message: string) => void,
  ) {
    this.job = new Job({ ...tables[0], signal });
  }

  /** The open requests' ids, by the table that each asks for. */
  async poll(): Promise<Map<ConfigEntry, string[]>> {
    const byTable = new Map<ConfigEntry, string[]>();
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
    for (const id of ids) this.answers.set(id, runId);
    if (this.answers.size > 0) await this.withLedger(() => Promise.resolve());
  }

  close(): Promise<void> {
    return this.job.end();
  }

  /** A connection that was idle may have been ended. Any other fault is reported once, and the next poll connects again. */
  private async withLedger(work: (ledger: Session) => Promise<void>): Promise<void> {
    const isNew = !this.session;
    try {
      const ledger = (this.session ??= await this.job.connect('ledger'));
      await this.job.begin(ledger, 'write');
      if (isNew) await migrate(ledger);
      for (const [id, runId] of this.answers) await answerRequest(ledger, id, runId ? 'succeeded' : 'failed', runId);
      await work(ledger);
      await ledger.commit();
      this.answers.clear();
      this.lastFault = undefined;
    } catch (error) {
      await this.job.disconnectAll();
      this.session = undefined;
      this.job.signal.throwIfAborted();
      if (!isNew) return this.withLedger(work);
      if (messageOf(error) !== this.lastFault)
        this.warn(`f2.request_run cannot be served for now. ${messageOf(error)}`);
      this.lastFault = messageOf(error);
    }
  }
}
