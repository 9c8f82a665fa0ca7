import { useLedger } from '../../db/ledger/consult.js';
import { pruneRuns } from '../../db/ledger/runs.js';
import { runJob } from '../../db/job/job.js';
import type { JobOptions } from '../../db/job/options.js';
import { durationParser } from '../../db/job/settings.js';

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
