import { randomUUID } from 'node:crypto';
import os from 'node:os';
import { F2Error, messageOf } from '../errors.js';
import { isDenied } from '../postgres/server-errors.js';
import type { Session } from '../postgres/session.js';
import type { Job } from '../runtime/job.js';
import { settleRuns } from './consult.js';
import { findLink, mirrorTable } from './links.js';
import { migrate } from './migrate.js';
import { type Outcome, type RunDetails, type RunFacts, saveDetails, saveRun } from './runs.js';

/** How long the last entry may take once the job is over. */
const CLOSING_MS = 10_000;

type LedgerWork = (ledger: Session) => Promise<void>;

function systemUser(): string | undefined {
  try {
    return os.userInfo().username;
  } catch {
    return undefined;
  }
}

/**
 * One run's entry in the ledger. All that the ledger needs is committed there *before* the provider commits, so after
 * a crash between the two only the outcome is left to settle.
 */
export class RunRecord {
  readonly runId = randomUUID();
  readonly facts: RunFacts;
  private readonly started = performance.now();
  private enabled: boolean;
  private commitSent = false;

  constructor(
    private readonly job: Job,
    facts: Omit<RunFacts, 'agent_host'>,
  ) {
    this.facts = { ...facts, agent_host: os.hostname(), system_user_name: systemUser() };
    this.enabled = job.options.ledger !== false;
  }

  /** Call it once `target` has claimed the table. */
  async start(target: Session): Promise<void> {
    try {
      await this.save('running', { before: (ledger) => settleRuns(ledger, target) });
    } catch (error) {
      if (!(error instanceof F2Error && isDenied(error)) || this.job.options.ledger !== undefined) throw error;
      this.enabled = false;
      this.job.warn(
        `This run is not recorded: the source allows no ledger. ${error.problem} To keep one elsewhere, use --ledger.`,
      );
    }
  }

  async prepare(details: RunDetails): Promise<void> {
    await this.save('committing', { after: (ledger) => saveDetails(ledger, this.runId, details) });
  }

  async commit(target: Session): Promise<void> {
    target.ignoreAbort();
    this.commitSent = true;
    try {
      await target.commit();
    } catch (error) {
      if (!(error instanceof F2Error)) throw error;
      const remedy = 'The table holds either the whole old version or the whole new one. Run the command again.';
      const unknown = new F2Error('target', 'COMMIT_UNKNOWN', `The commit was not confirmed. ${error.problem}`, remedy);
      throw Object.assign(unknown, { transient: true });
    }
  }

  async succeed(): Promise<void> {
    try {
      await this.close('succeeded');
    } catch (error) {
      this.job.warn(
        `The run succeeded, but the ledger does not say so yet; the next command will. ${messageOf(error)}`,
      );
      return;
    }
    await this.refreshLink().catch((error: unknown) =>
      this.job.warn(`The foreign table is out of date: run f2-pg link. ${messageOf(error)}`),
    );
  }

  async fail(error: unknown): Promise<void> {
    // Whether it committed is for the next command to find out.
    if (this.commitSent) return;
    const { aborted } = this.job.signal;
    this.facts.error_code = aborted ? undefined : error instanceof F2Error ? error.code : 'INTERNAL';
    // The run's own error matters more than the ledger's.
    await this.close(aborted ? 'interrupted' : 'failed').catch(() => undefined);
  }

  private async close(outcome: Outcome): Promise<void> {
    await this.job.disconnectAll();
    await this.save(outcome, { signal: AbortSignal.timeout(CLOSING_MS) });
  }

  private async refreshLink(): Promise<void> {
    const { target_address: address, target_schema: schema, target_table: table, column_names: columns } = this.facts;
    if (!this.enabled || !address || !schema || !table || !columns) return;
    const refresh = async (ledger: Session): Promise<void> => {
      const link = await findLink(ledger, address, schema);
      if (link) await mirrorTable(ledger, link, table, columns);
    };
    await this.job.transaction('ledger', refresh, AbortSignal.timeout(CLOSING_MS));
  }

  private async save(
    outcome: Outcome,
    how: { before?: LedgerWork; after?: LedgerWork; signal?: AbortSignal },
  ): Promise<void> {
    const { before, after, signal } = how;
    if (!this.enabled) return;
    const facts = { ...this.facts, step_seconds: this.job.report.seconds };
    const write: LedgerWork = async (ledger) => {
      await migrate(ledger);
      await before?.(ledger);
      await saveRun(ledger, this.runId, outcome, facts, (performance.now() - this.started) / 1000);
      await after?.(ledger);
    };
    await this.job.transaction('ledger', write, signal);
  }
}

/** Runs `work`, and records how it ended. */
export async function recorded<T>(
  job: Job,
  facts: Omit<RunFacts, 'agent_host'>,
  work: (record: RunRecord) => Promise<T>,
): Promise<T> {
  const record = new RunRecord(job, facts);
  let result: T;
  try {
    result = await work(record);
  } catch (error) {
    await record.fail(error);
    throw error;
  }
  await record.succeed();
  return result;
}
