import type { StoredColumn, StoredSettings } from '../manifest/manifest-schema.js';
import type { Profile } from '../profile/profile.js';
import type { Job } from '../runtime/job.js';
import type { EngineSettings } from '../runtime/settings.js';
import type { Plan } from '../scheme/plan.js';
import type { OpenTable } from '../source/open-table.js';
import { planRows } from './plan-rows.js';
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

/** Steps 1 to 5. */
export async function prepare(
  job: Job,
  table: OpenTable,
  scan: Scan,
  settings: StoredSettings,
  engine: EngineSettings,
): Promise<Prepared> {
  const columns = storedColumns(table, scan, settings.padding);
  const found = await profileScanned(job, table, scan, engine);
  const plan = await planRows(job, table, scan, found, settings, engine, columns);
  return { table, settings, scan, columns, profile: found.profile, plan };
}
