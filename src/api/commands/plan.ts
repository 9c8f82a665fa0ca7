import { displayName } from '../../db/postgres/sql.js';
import { prepare } from '../../work/plan/prepare.js';
import { scanTable } from '../../work/plan/scan.js';
import { type PlanSummary, summarize } from '../../work/plan/summary.js';
import { runJob } from '../../db/job/job.js';
import type {
  EngineOptions,
  ForSeveral,
  JobOptions,
  OneOrSeveral,
  SchemeOptions,
  SelectionOptions,
  SeveralResults,
} from '../../db/job/options.js';
import { engineSettings, schemeSettings } from '../../db/job/settings.js';
import { resultsOf, tableChoice } from '../../db/job/table-choice.js';
import { checkWholeTables, openChosen } from '../../db/source/choose-tables.js';
import { prepareToRead } from '../../db/source/open-source.js';
import { reviewPlan } from '../../work/check/review-plan.js';
import type { Review } from '../../work/check/review.js';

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
export function plan(options: PlanOptions): Promise<PlanResult>;
export function plan(options: ForSeveral<PlanOptions>): Promise<SeveralResults<PlanResult>>;
export function plan(options: PlanOptions | ForSeveral<PlanOptions>): Promise<OneOrSeveral<PlanResult>>;
export function plan(options: PlanOptions | ForSeveral<PlanOptions>): Promise<OneOrSeveral<PlanResult>> {
  return runJob(options, async (job) => {
    const [choice, given, engine] = [tableChoice(options), schemeSettings(options), engineSettings(options)];
    checkWholeTables(choice, options);
    const tables = await openChosen(job, choice, given);
    const parts = job.parts(
      tables.map(({ source }) => displayName(source.table)),
      choice.several,
    );
    const results: PlanResult[] = [];
    for (const [index, table] of tables.entries()) {
      const part = parts[index]!;
      await part.turn(async () => {
        await prepareToRead(table.source);
        const scan = await scanTable(part, table, engine);
        const prepared = await prepare({ job: part, table, scan, settings: table.settings, engine });
        if (index === tables.length - 1) await job.disconnectAll();
        const review = options.review ? await reviewPlan(part, prepared) : undefined;
        results.push({ ...summarize(part, prepared), review });
      });
    }
    return resultsOf(job, choice, results);
  });
}
