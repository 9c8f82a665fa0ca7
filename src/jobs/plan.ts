import { prepare } from '../prepare/prepare.js';
import { scanTable } from '../prepare/scan.js';
import { type PlanSummary, summarize } from '../prepare/summary.js';
import type { Review } from '../review/review.js';
import { reviewPlan } from '../review/review-plan.js';
import { runJob } from '../runtime/job.js';
import type { EngineOptions, JobOptions, SchemeOptions, SelectionOptions } from '../runtime/options.js';
import { engineSettings, schemeSettings } from '../runtime/settings.js';
import { findTable, openTable } from '../source/open-table.js';

export interface PlanOptions
  extends Omit<JobOptions, 'target' | 'ledger'>, SchemeOptions, SelectionOptions, EngineOptions {
  /** Spelled as in psql. */
  table: string;
  /** Also count each column's frequencies, and list the FDs. */
  review?: boolean;
}

export interface PlanResult extends PlanSummary {
  review?: Review;
}

/** Steps 1 to 5, to see what encrypting would cost. It writes to no database and needs no key. */
export function plan(options: PlanOptions): Promise<PlanResult> {
  return runJob(options, async (job) => {
    const settings = schemeSettings(options);
    const engine = engineSettings(options);
    const table = await openTable(job, await findTable(job, options.table), settings);
    const prepared = await prepare(job, table, await scanTable(job, table, engine), settings, engine);
    await job.disconnectAll();
    const reviewed = options.review ? await reviewPlan(job, prepared) : undefined;
    return { ...summarize(job, prepared), review: reviewed };
  });
}
