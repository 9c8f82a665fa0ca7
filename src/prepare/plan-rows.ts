import { type ColumnSet, columnsOf } from '../profile/column-set.js';
import type { Profiled } from '../profile/proving/engines.js';
import { countUpTo } from '../rows/int-list.js';
import type { Job } from '../runtime/job.js';
import type { TableClasses } from '../scheme/classes.js';
import { ClassCollector } from '../scheme/collect-classes.js';
import { makePlan } from '../scheme/make-plan.js';
import type { Plan } from '../scheme/plan.js';
import { budgetFor, type SchemeSettings } from '../scheme/settings.js';
import { queryClasses } from '../source/class-query.js';
import { type OpenTable, profiledSource } from '../source/open-table.js';
import { rescan, rescanSome, type Scan } from './scan.js';

/** Under a budget the planner need not see every class. These bounds keep its memory and time flat. */
const UNDER_BUDGET = {
  classes: 250_000,
  leastPerMas: 10_000,
  bytes: 64 * 2 ** 20,
  masCount: 32,
  rowsTimesMas: 20_000_000,
};

/** A fake class costs two rows or more, so a MAS whose groups need fakes can use only so many classes. */
function classesPerMas(settings: SchemeSettings, rowCount: number): number {
  return Math.max(UNDER_BUDGET.leastPerMas, Math.ceil(budgetFor(settings, rowCount) / 2));
}

async function wantedClasses(
  job: Job,
  table: OpenTable,
  scan: Scan,
  found: Profiled,
  settings: SchemeSettings,
): Promise<Map<ColumnSet, Int32Array>> {
  const bounded = settings.maxOverhead !== 'none';
  const constants = found.profile.constants();
  const masLimit = bounded
    ? Math.max(UNDER_BUDGET.masCount, UNDER_BUDGET.rowsTimesMas / scan.spool.rowCount)
    : Infinity;
  const sets = found.profile
    .mas()
    .filter((mas) => mas !== constants)
    .slice(0, masLimit);
  const source = profiledSource(table);
  const longestRow = scan.columns.reduce((sum, { lengths }) => sum + lengths.longest, 0);

  const mostPerMas = classesPerMas(settings, scan.spool.rowCount);
  const wanted = new Map<ColumnSet, Int32Array>();
  let room = bounded ? UNDER_BUDGET.classes : Infinity;
  for (const mas of sets) {
    const share = Math.min(mostPerMas, Math.ceil(room / (sets.length - wanted.size)));
    let hashes = found.knownClasses(mas, share);
    if (!hashes) {
      job.queries++;
      hashes = await queryClasses(
        source,
        columnsOf(mas).map((index) => source.columns[index]!),
        share,
        longestRow,
      );
    }
    wanted.set(mas, hashes);
    room -= hashes.length;
  }
  return wanted;
}

async function findClasses(
  job: Job,
  table: OpenTable,
  scan: Scan,
  found: Profiled,
  settings: SchemeSettings,
): Promise<TableClasses> {
  const bounded = settings.maxOverhead !== 'none';
  const wanted =
    settings.split === 'all'
      ? new Map<ColumnSet, Int32Array>()
      : await wantedClasses(job, table, scan, found, settings);
  const collector = new ClassCollector(
    wanted,
    found.profile.constants(),
    table.profiled,
    bounded ? UNDER_BUDGET.bytes : Infinity,
  );
  if (wanted.size === 0) return collector.finish();
  if (found.inKnownClass) {
    for await (const { batch, indexes } of rescanSome(job, scan, found.inKnownClass))
      if (collector.hasRoom) collector.add(batch, indexes);
    return collector.finish();
  }
  let first = 0;
  for await (const batch of rescan(job, scan)) {
    if (collector.hasRoom) collector.add(batch, countUpTo(batch.rowCount, first));
    for (const counts of scan.valueCounts) counts.secondPass(batch, settings.alpha * scan.spool.rowCount);
    first += batch.rowCount;
  }
  return collector.finish();
}

/** The classes of step 1, then steps 2 to 5. */
export async function planRows(
  job: Job,
  table: OpenTable,
  scan: Scan,
  found: Profiled,
  settings: SchemeSettings,
): Promise<Plan> {
  const { rowCount } = scan.spool;
  const classes = await job.step('classes', rowCount, () => findClasses(job, table, scan, found, settings));
  const { profile } = found;
  const input = {
    rowCount,
    constants: profile.constants(),
    witnessSets: profile.witnessSets(),
    classes,
    valueCounts: scan.valueCounts,
  };
  return job.step('plan', undefined, () => makePlan(input, settings));
}
