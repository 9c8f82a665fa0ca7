import type { StoredColumn, StoredSettings } from '../../cipher/manifest-schema.js';
import { displayName } from '../../postgres/sql.js';
import { namesOf } from '../../profile/column-set.js';
import type { Profile } from '../../profile/profile.js';
import { type AddedCounts, type Plan, totalOf } from '../../scheme/plan.js';
import type { Job } from '../job.js';
import type { JobReport } from '../options.js';
import type { EngineSettings } from '../settings.js';
import type { OpenTable } from './open-table.js';
import { planRows } from './plan-rows.js';
import { profileScanned } from './profile-source.js';
import type { Scan } from './scan.js';
import { lengthLeaks, storedBytes, storedColumns } from './stored-columns.js';

/** A table that is ready to be written. The source is no longer needed. */
export interface Prepared {
  table: OpenTable;
  settings: StoredSettings;
  scan: Scan;
  columns: StoredColumn[];
  profile: Profile;
  plan: Plan;
}

export interface PlanSummary extends JobReport {
  table: string;
  settings: Pick<StoredSettings, 'alpha' | 'split' | 'maxOverhead' | 'padding' | 'fdColumns'>;
  mas: string[][];
  maxSets: number;
  constants: string[];
  groups: { kept: number; considered: number };
  rows: { source: number; added: number };
  added: AddedCounts;
  /** The rows as text, and as they are sent. */
  bytes: { source: number; stored: number };
  /** The columns whose ciphertexts have more than one length. */
  lengthClasses: { column: string; widths: number[] }[];
  /** Sent to find MASs, FDs and classes. */
  queries: number;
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
  const plan = await planRows(job, table, scan, found, settings);
  return { table, settings, scan, columns, profile: found.profile, plan };
}

export function profiledNames({ columns, profiled }: { columns: { name: string }[]; profiled: number[] }): string[] {
  return profiled.map((index) => columns[index]!.name);
}

/** Leaves out `where`, which may quote values. */
export function publicSettings({
  alpha,
  split,
  maxOverhead,
  padding,
  fdColumns,
}: StoredSettings): PlanSummary['settings'] {
  return { alpha, split, maxOverhead, padding, fdColumns };
}

export function summarize(job: Job, { table, settings, scan, columns, profile, plan }: Prepared): PlanSummary {
  const names = profiledNames({ columns, profiled: table.profiled });
  const rows = { source: scan.spool.rowCount, added: totalOf(plan.counts) };
  return {
    table: displayName(table.source.table),
    settings: publicSettings(settings),
    mas: profile.mas().map((mas) => namesOf(mas, names)),
    maxSets: profile.maxSetCount(),
    constants: namesOf(profile.constants(), names),
    groups: plan.groups,
    rows,
    added: plan.counts,
    bytes: { source: scan.textBytes, stored: storedBytes(columns, rows.source + rows.added) },
    lengthClasses: lengthLeaks(columns),
    queries: job.queries,
    ...job.report,
  };
}
