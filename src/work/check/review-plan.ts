import { countByCode, type Histogram, histogramOf } from '../../core/attack/frequency-game.js';
import { profiledNames } from '../../core/format/manifest/manifest.js';
import type { Prepared } from '../plan/prepare.js';
import { rescan } from '../plan/scan.js';
import { CodedTableBuilder } from '../../core/fds/memory/coded-table.js';
import type { Job } from '../../db/job/job.js';
import { NONE, totalOf } from '../../core/scheme/plan.js';
import { listLeaks, type Review, reviewOf } from './review.js';

/** Exact counts take memory, so wide or long tables are gone through a few columns at a time. */
function inPasses(columnCount: number, rowCount: number): number[][] {
  const width = Math.max(1, Math.floor(4_000_000 / Math.max(1, rowCount)));
  const columns = [...Array(columnCount).keys()];
  return Array.from({ length: Math.ceil(columnCount / width) }, (_, pass) =>
    columns.slice(pass * width, (pass + 1) * width),
  );
}

/** Each column's ciphertext frequencies, as the plan will make them. */
function plannedHistograms({ plan, scan, layout: { columns }, table }: Prepared): Histogram[] {
  const pieceRows = countByCode(
    plan.added.pieces.filter((piece) => piece !== NONE),
    plan.pieces.sets.length,
  );
  for (const piece of plan.carried) if (piece !== NONE) pieceRows[piece]!++;
  const storedRows = scan.spool.rowCount + totalOf(plan.counts);
  return columns.map(({ constant }, index) => {
    if (constant) return [{ frequency: storedRows, values: 1 }];
    const covers = plan.sets.map((set) => set.columns.includes(table.profiled.indexOf(index)));
    const repeated = pieceRows.filter((_, piece) => covers[plan.pieces.sets[piece]!]);
    const once = repeated.reduce((left, rows) => left - rows, storedRows);
    return [...(once > 0 ? [{ frequency: 1, values: once }] : []), ...histogramOf(repeated)];
  });
}

export async function reviewPlan(job: Job, prepared: Prepared): Promise<Review> {
  const { scan, plan: planned, profile, table } = prepared;
  const { columns } = prepared.layout;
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
  const leaks = listLeaks(
    { columns, maxLhs: profile.bound, nearSample: prepared.settings.nearFds === true },
    scan.spool.rowCount,
    planned.counts,
    planned.groups.kept > 0,
  );
  return reviewOf(profile, profiledNames({ columns, profiled: table.profiled }), frequencies, leaks);
}
