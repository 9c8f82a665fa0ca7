import { displayName } from '../../db/postgres/sql.js';
import { warnOfBound } from '../../work/plan/choose-bound.js';
import {
  bringUpToDate,
  type FullReason,
  REASONS_FOR_FULL,
  type SyncOutcome,
} from '../../work/write/bring-up-to-date.js';
import { atProvider } from '../../work/write/provider-site.js';
import { publish, recordFailure, type Run } from '../../work/write/publication.js';
import {
  type SafeguardOptions,
  type SchemaOptions,
  type WriteOptions,
  writeRequest,
} from '../../work/write/request.js';
import { runJob } from '../../db/job/job.js';
import type {
  EngineOptions,
  ForSeveral,
  JobOptions,
  JobReport,
  OneOrSeveral,
  SchemeOptions,
  SelectionOptions,
  SeveralResults,
} from '../../db/job/options.js';
import type { EngineSettings } from '../../db/job/settings.js';
import { resultsOf } from '../../db/job/table-choice.js';
import { resume } from '../../work/write/resume/resume.js';

/** A setting that is left out keeps its stored value. */
export interface SyncOptions
  extends JobOptions, WriteOptions, SafeguardOptions, SchemeOptions, SelectionOptions, EngineOptions {
  /** Also read and authenticate the stored rows, and encrypt afresh if any is damaged. */
  check?: boolean;
}

export interface SyncResult extends JobReport {
  runId: string;
  table: string;
  target: string;
  mode: 'unchanged' | 'delta' | 'full';
  /** Why the table was encrypted afresh, as a code and in words. */
  reason?: FullReason;
  explanation?: string;
  /** Whether the rows that stay were read and found whole, as only `check` has them. */
  checked: boolean;
  /** The FDs and keys are exact up to this many columns, or all are if it is null. */
  maxLhs: number | null;
  /** Stored rows, added ones included. */
  inserted: number;
  deleted: number;
  rows: { source: number; added: number };
}

async function syncTable(run: Run, engine: EngineSettings, check: boolean): Promise<SyncResult> {
  const resumed = await resume(run, engine);
  const outcome: SyncOutcome = resumed
    ? { ...resumed.version, reason: 'resumed' }
    : await bringUpToDate(run, engine, check);
  const { manifest, mode, reason, inserted, deleted } = outcome;
  if (mode !== 'full') warnOfBound(run.job, manifest.maxLhs);
  return {
    runId: run.record.runId,
    table: displayName(run.origin),
    target: displayName(run.name),
    mode,
    reason,
    explanation: reason && REASONS_FOR_FULL[reason],
    checked: check,
    maxLhs: manifest.maxLhs ?? null,
    inserted,
    deleted,
    rows: { source: manifest.rows.source, added: manifest.rows.added },
    ...run.job.report,
  };
}

export type AnySyncOptions = SyncOptions | (ForSeveral<SyncOptions> & SchemaOptions);

/** `sync`, reading the source as of another transaction's exported snapshot. */
export function syncAtSnapshot(options: AnySyncOptions, snapshot?: string): Promise<OneOrSeveral<SyncResult>> {
  return runJob(options, async (job) => {
    const { check = false } = options;
    const request = { ...writeRequest('sync', options), snapshot, repairs: check };
    const results = await publish(job, request, atProvider(job, request), (run) =>
      syncTable(run, request.engine, check),
    );
    return resultsOf(job, request.choice, results);
  });
}

/** Records that a sync could not begin, and rejects with the reason. */
export function recordFailedSync(options: AnySyncOptions, error: unknown): Promise<never> {
  return runJob(options, (job) => recordFailure(job, writeRequest('sync', options), error));
}

/** Brings stored tables up to date from one snapshot, in one transaction, writing as little as their settings allow. */
export function sync(options: SyncOptions): Promise<SyncResult>;
export function sync(options: ForSeveral<SyncOptions> & SchemaOptions): Promise<SeveralResults<SyncResult>>;
export function sync(options: AnySyncOptions): Promise<OneOrSeveral<SyncResult>>;
export function sync(options: AnySyncOptions): Promise<OneOrSeveral<SyncResult>> {
  return syncAtSnapshot(options);
}
