import type { StoredColumn } from '../manifest/manifest-schema.js';
import type { Profiled } from '../profile/proving/engines.js';
import type { Job } from '../runtime/job.js';
import type { EngineSettings } from '../runtime/settings.js';
import { makePlan } from '../scheme/make-plan.js';
import type { Plan } from '../scheme/plan.js';
import type { SchemeSettings } from '../scheme/settings.js';
import type { OpenTable } from '../source/open-table.js';
import { findClasses } from './find-classes.js';
import type { Scan } from './scan.js';

/** The classes of step 1, then steps 2 to 5. */
export async function planRows(
  job: Job,
  table: OpenTable,
  scan: Scan,
  found: Profiled,
  settings: SchemeSettings,
  engine: EngineSettings,
  columns: StoredColumn[],
): Promise<Plan> {
  const { rowCount } = scan.spool;
  const classes = await job.step('classes', undefined, () =>
    findClasses({ job, table, scan, found, settings, engine }),
  );
  const { profile } = found;
  const input = {
    rowCount,
    constants: profile.constants(),
    witnessSets: profile.witnessSets(),
    classes,
    valueCounts: scan.valueCounts,
    padding: table.profiled.map((index) => columns[index]!.padding),
  };
  return job.step('plan', undefined, () => makePlan(input, settings));
}
