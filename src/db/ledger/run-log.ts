import { randomUUID } from 'node:crypto';
import os from 'node:os';
import { commitUnknown, F2Error, messageOf } from '../../core/errors.js';
import { isDenied } from '../postgres/server-errors.js';
import type { Session } from '../postgres/session.js';
import { commitWork } from '../postgres/transaction.js';
import type { Job } from '../job/job.js';
import type { JobReport } from '../job/options.js';
import { settleRuns } from './consult.js';
import { findLink, type Link, mirrorTable } from './links.js';
import { migrate } from './migrate.js';
import { type Outcome, type RunDetails, type RunFacts, saveDetails, saveRuns } from './runs.js';
import { warnIfAtProvider } from '../job/provider-warning.js';
import { type CommittedRoot, savePin } from './pins.js';
import { holdAliveLock } from './alive-lock.js';

/** How long the last entries may take once the job is over. */
const CLOSING_MS = 10_000;

/** One table's entry in the ledger. */
export interface RunRecord {
  runId: string;
  facts: RunFacts;
  seconds: JobReport['seconds'];
}

function systemUser(): string | undefined {
  try {
    return os.userInfo().username;
  } catch {
    return undefined;
  }
}

export function newRecord(facts: Omit<RunFacts, 'agent_host'>, { seconds }: JobReport): RunRecord {
  return {
    runId: randomUUID(),
    facts: { ...facts, agent_host: os.hostname(), system_user_name: systemUser() },
    seconds,
  };
}

/** The records are of one command, and so of one target. */
async function refreshLinks(ledger: Session, records: RunRecord[]): Promise<void> {
  const links = new Map<string, Link | undefined>();
  for (const { facts } of records) {
    const { target_address: address, target_schema: schema, target_table: table, column_names: columns, mode } = facts;
    if (!address || !schema || !table || !columns || mode === 'unchanged') continue;
    if (!links.has(schema)) links.set(schema, await findLink(ledger, address, schema));
    const link = links.get(schema);
    if (link) await mirrorTable(ledger, link, table, columns);
  }
}

/**
 * The ledger's entries for the tables of one command. All that the ledger needs is committed there *before* the provider
 * commits, so after a crash between the two only the outcome is left to settle.
 */
export class RunLog {
  /** The store's root once the run has committed. */
  root?: CommittedRoot;
  private readonly began = performance.now();
  private enabled: boolean;
  private started = false;
  private commitSent = false;

  /** `records` stand for the tables as the user named them, until they are found and put in their place. */
  constructor(
    private readonly job: Job,
    public records: RunRecord[],
  ) {
    this.enabled = job.databases.ledger !== false;
  }

  get isKept(): boolean {
    return this.enabled;
  }

  /** Call it once `target` has claimed the tables. */
  async start(target: Session): Promise<void> {
    try {
      const alive = this.enabled ? await holdAliveLock(this.job) : undefined;
      for (const { facts } of this.records) facts.alive_lock = alive;
      await this.write(async (ledger) => {
        if (this.job.databases.ledger) await warnIfAtProvider(this.job, '--ledger', ledger, target);
        await settleRuns(ledger, target);
        await this.save(ledger, this.records, 'running');
      });
      this.started = true;
    } catch (error) {
      if (!(error instanceof F2Error && isDenied(error)) || this.job.databases.ledger !== undefined) throw error;
      this.enabled = false;
      this.job.warn(
        `This run is not recorded: the source allows no ledger. ${error.problem} To keep one elsewhere, use --ledger.`,
      );
    }
  }

  prepare(record: RunRecord, details: RunDetails): Promise<void> {
    return this.write(async (ledger) => {
      await this.save(ledger, [record], 'committing');
      await saveDetails(ledger, record.runId, details);
    });
  }

  async commit(target: Session): Promise<void> {
    this.job.signal.throwIfAborted();
    this.commitSent = true;
    try {
      await commitWork(target);
    } catch (error) {
      throw error instanceof F2Error ? commitUnknown('target', error) : error;
    }
  }

  /** Runs `work`, and records how it ended. */
  async around<T>(work: () => Promise<T>): Promise<T> {
    let result: T;
    try {
      result = await work();
    } catch (error) {
      await this.fail(error);
      throw error;
    }
    await this.succeed();
    return result;
  }

  private async succeed(): Promise<void> {
    try {
      await this.close('succeeded');
    } catch (error) {
      this.job.warn(
        `The run succeeded, but the ledger does not say so yet; the next command will. ${messageOf(error)}`,
      );
      return;
    }
    await this.write((ledger) => refreshLinks(ledger, this.records), this.closingSignal()).catch((error: unknown) =>
      this.job.warn(`A foreign table is out of date: run f2-pg link. ${messageOf(error)}`),
    );
  }

  private async fail(error: unknown): Promise<void> {
    // Whether it committed is for the next command to find out.
    if (this.commitSent) return;
    const { aborted } = this.job.signal;
    for (const { facts } of this.records)
      facts.error_code = aborted ? undefined : error instanceof F2Error ? error.code : 'INTERNAL';
    await this.close(aborted ? 'interrupted' : 'failed').catch((ledgerError: unknown) => {
      // A ledger that was never reached is most likely out of reach for the reason that the run gives.
      if (this.started) this.job.warn(`The ledger does not say yet that the run failed. ${messageOf(ledgerError)}`);
    });
  }

  private async close(outcome: Outcome): Promise<void> {
    await this.job.disconnectAll();
    await this.write(async (ledger) => {
      await this.save(ledger, this.records, outcome);
      if (outcome === 'succeeded' && this.root) await savePin(ledger, this.root);
    }, this.closingSignal());
  }

  private closingSignal(): AbortSignal {
    return AbortSignal.timeout(CLOSING_MS + 100 * this.records.length);
  }

  private async save(ledger: Session, records: RunRecord[], outcome: Outcome): Promise<void> {
    const secondsSoFar = (performance.now() - this.began) / 1000;
    const runs = records.map(({ runId, facts, seconds }) => ({ ...facts, run_id: runId, step_seconds: seconds }));
    await saveRuns(ledger, runs, outcome, secondsSoFar);
  }

  private async write(work: (ledger: Session) => Promise<void>, signal?: AbortSignal): Promise<void> {
    if (!this.enabled) return;
    const migrated = async (ledger: Session): Promise<void> => {
      await migrate(ledger);
      await work(ledger);
    };
    await this.job.transaction('ledger', migrated, signal);
  }
}
