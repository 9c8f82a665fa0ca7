import type { StoredSettings } from '../../core/format/manifest/settings-schema.js';
import type { StoredLayout } from '../../core/format/manifest/layout-schema.js';
import type { Profile } from '../../core/fds/profile.js';
import type { Profiled } from '../../core/fds/proving/engines.js';
import { makePlan } from '../../core/scheme/make-plan.js';
import type { Plan } from '../../core/scheme/plan.js';
import type { SchemeSettings } from '../../core/scheme/settings.js';
import type { OpenTable } from '../../db/source/open-table.js';
import { profileScanned, type Scanned, warnOfBound } from './choose-bound.js';
import { findClasses } from './find-classes.js';
import type { Scan } from './scan.js';
import { storedColumns, warnOfPacks } from './stored-columns.js';
import { chooseLayout } from './tail.js';

/** A table that is ready to be written. The source is no longer needed. */
export interface Prepared {
  table: OpenTable;
  settings: StoredSettings;
  scan: Scan;
  layout: StoredLayout;
  profile: Profile;
  plan: Plan;
}

/** The paper's steps, for every command that plans or writes a whole version. */
export async function prepare(scanned: Scanned, profiled?: Profiled): Promise<Prepared> {
  const { job, table, scan, settings } = scanned;
  // Step 1: the MASs and max sets, and then the classes of each MAS.
  const found = profiled ?? (await profileScanned(scanned));
  const { profile } = found;
  warnOfBound(job, profile.bound);
  // Under a bound the MASs are unknown, so no group can be kept.
  const scheme: SchemeSettings = profile.bound === undefined ? settings : { ...settings, split: 'all' };
  const columns = storedColumns(table, scan, settings.padding, scheme.split === 'all');
  warnOfPacks(job, columns);
  const classes = await job.step('classes', undefined, () => findClasses({ ...scanned, found, settings: scheme }));

  // Steps 2 to 5: group, split and scale; resolve conflicts; remove false positives; fill.
  const input = {
    rowCount: scan.spool.rowCount,
    constants: profile.constants(),
    witnessSets: profile.witnessSets(),
    classes,
    valueCounts: scan.valueCounts,
    padding: table.profiled.map((index) => columns[index]!.padding),
  };
  const plan = await job.step('plan', undefined, () => makePlan(input, scheme));
  const layout = await job.step('plan', undefined, () => chooseLayout(job, scan, columns));
  return { table, settings, scan, layout, profile, plan };
}
