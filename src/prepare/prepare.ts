import type { StoredColumn, StoredSettings } from '../manifest/manifest-schema.js';
import type { Profile } from '../profile/profile.js';
import type { Job } from '../runtime/job.js';
import type { EngineSettings } from '../runtime/settings.js';
import { makePlan } from '../scheme/make-plan.js';
import type { Plan } from '../scheme/plan.js';
import type { OpenTable } from '../source/open-table.js';
import { findClasses } from './find-classes.js';
import { profileScanned } from './profile-source.js';
import type { Scan } from './scan.js';
import { storedColumns } from './stored-columns.js';

/** A table that is ready to be written. The source is no longer needed. */
export interface Prepared {
  table: OpenTable;
  settings: StoredSettings;
  scan: Scan;
  columns: StoredColumn[];
  profile: Profile;
  plan: Plan;
}

/** The paper's steps, for every command that plans or writes a whole version. */
export async function prepare(
  job: Job,
  table: OpenTable,
  scan: Scan,
  settings: StoredSettings,
  engine: EngineSettings,
): Promise<Prepared> {
  const columns = storedColumns(table, scan, settings.padding);

  // Step 1: the MASs and max sets, and then the classes of each MAS.
  const found = await profileScanned(job, table, scan, engine);
  const { profile } = found;
  const classes = await job.step('classes', undefined, () =>
    findClasses({ job, table, scan, found, settings, engine }),
  );

  // Steps 2 to 5: group, split and scale; resolve conflicts; remove false positives; fill.
  const input = {
    rowCount: scan.spool.rowCount,
    constants: profile.constants(),
    witnessSets: profile.witnessSets(),
    classes,
    valueCounts: scan.valueCounts,
    padding: table.profiled.map((index) => columns[index]!.padding),
  };
  const plan = await job.step('plan', undefined, () => makePlan(input, settings));
  return { table, settings, scan, columns, profile, plan };
}
