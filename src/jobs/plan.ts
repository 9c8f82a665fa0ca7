import { CodedTableBuilder } from '../profile/coded-table.js';
import { countByCode, type Histogram, histogramOf } from '../scheme/frequency-game.js';
import { NONE, totalOf } from '../scheme/plan.js';
import { type Job, runJob } from './job.js';
import type { EngineOptions, JobOptions, SchemeOptions, SelectionOptions } from './options.js';
import { engineSettings, schemeSettings } from './settings.js';
import { findTable, openTable } from './steps/open-table.js';
import { type PlanSummary, type Prepared, prepare, profiledNames, summarize } from './steps/prepare.js';
import { inPasses, listLeaks, type Review, reviewOf } from './steps/review.js';
import { rescan, scanTable } from './steps/scan.js';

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

/** Each column's ciphertext frequencies, as the plan will make them. */
function plannedHistograms({ plan, scan, columns, table }: Prepared): Histogram[] {
  const pieceRows = countByCode(
    plan.added.pieces.filter((piece) => piece !== NONE),
    plan.pieces.sets.length,
  );
  for (const piece of plan.carried.items) pieceRows[piece]!++;
  const storedRows = scan.spool.rowCount + totalOf(plan.counts);
  return columns.map(({ constant }, index) => {
    if (constant) return [{ frequency: storedRows, values: 1 }];
    const covers = plan.sets.map((set) => set.columns.includes(table.profiled.indexOf(index)));
    const repeated = pieceRows.filter((_, piece) => covers[plan.pieces.sets[piece]!]);
    const once = repeated.reduce((left, rows) => left - rows, storedRows);
    return [...(once > 0 ? [{ frequency: 1, values: once }] : []), ...histogramOf(repeated)];
  });
}

async function review(job: Job, prepared: Prepared): Promise<Review> {
  const { scan, columns, plan: planned, profile, table } = prepared;
  const passes = inPasses(columns.length, scan.spool.rowCount);
  const before: Histogram[] = [];
  await job.step('check', passes.length * scan.spool.rowCount, async () => {
    for (const pass of passes) {
      const coded = new CodedTableBuilder(pass);
      for await (const batch of rescan(job, scan)) coded.add(batch);
      before.push(...coded.build().columns.map(({ codes, hashes }) => histogramOf(countByCode(codes, hashes.length))));
    }
  });
  const after = plannedHistograms(prepared);
  const frequencies = columns.map(({ name }, index) => ({
    column: name,
    before: before[index]!,
    after: after[index]!,
  }));
  const leaks = listLeaks(columns, scan.spool.rowCount, planned.counts, planned.groups.kept > 0);
  return reviewOf(profile, profiledNames({ columns, profiled: table.profiled }), frequencies, leaks);
}

/** Steps 1 to 5, to see what encrypting would cost. It writes to no database and needs no key. */
export function plan(options: PlanOptions): Promise<PlanResult> {
  return runJob(options, async (job) => {
    const settings = schemeSettings(options);
    const engine = engineSettings(options);
    const table = await openTable(job, await findTable(job, options.table), settings);
    const prepared = await prepare(job, table, await scanTable(job, table, engine), settings, engine);
    await job.disconnectAll();
    const reviewed = options.review ? await review(job, prepared) : undefined;
    return { ...summarize(job, prepared), review: reviewed };
  });
}
