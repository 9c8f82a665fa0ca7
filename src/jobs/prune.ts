import { pruneRuns } from '../postgres/ledger/runs.js';
import { runJob } from './job.js';
import type { JobOptions } from './options.js';
import { durationParser } from './settings.js';
import { useLedger } from './steps/ledger.js';

export interface PruneOptions extends Omit<JobOptions, 'target'> {
  /** Such as `90d`. */
  olderThan: string;
}

/** Forgets old runs, but never a table's current one. */
export function prune(options: PruneOptions): Promise<{ pruned: number }> {
  return runJob(options, async (job) => {
    const seconds = durationParser('older-than')(options.olderThan);
    return { pruned: (await useLedger(job, (ledger) => pruneRuns(ledger, seconds))) ?? 0 };
  });
}
