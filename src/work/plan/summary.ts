import type { StoredSettings } from '../../core/format/manifest/settings-schema.js';
import { profiledNames } from '../../core/format/manifest/manifest.js';
import { displayName } from '../../db/postgres/sql.js';
import { namesOf } from '../../core/fds/column-set.js';
import type { Job } from '../../db/job/job.js';
import type { JobReport } from '../../db/job/options.js';
import { packedNames } from '../../db/provider/stored-cells.js';
import { type AddedCounts, totalOf } from '../../core/scheme/plan.js';
import type { Prepared } from './prepare.js';
import { lengthLeaks, storedBytes } from './stored-columns.js';

export interface PlanSummary extends JobReport {
  table: string;
  settings: Pick<StoredSettings, 'alpha' | 'split' | 'maxOverhead' | 'padding' | 'fdColumns' | 'maxLhs'>;
  /** The FDs and keys are exact up to this many columns, or all are if it is null. */
  maxLhs: number | null;
  /** Under a bound, only those of fewer columns. */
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
  /** If there are too many for a cell each: the columns that share one, and whose FDs are not shown. */
  packedColumns?: string[];
  /** Sent to find MASs, FDs and classes. */
  queries: number;
}

/** Leaves out `where`, which may quote values. */
export function publicSettings(settings: StoredSettings): PlanSummary['settings'] {
  const { alpha, split, maxOverhead, padding, fdColumns, maxLhs } = settings;
  return { alpha, split, maxOverhead, padding, fdColumns, ...(maxLhs !== undefined && { maxLhs }) };
}

export function summarize(job: Job, { table, settings, scan, layout, profile, plan }: Prepared): PlanSummary {
  const { columns } = layout;
  const names = profiledNames({ columns, profiled: table.profiled });
  const packedColumns = packedNames(columns);
  const rows = { source: scan.spool.rowCount, added: totalOf(plan.counts) };
  return {
    table: displayName(table.source.table),
    settings: publicSettings(settings),
    maxLhs: profile.bound ?? null,
    mas: profile.mas().map((mas) => namesOf(mas, names)),
    maxSets: profile.maxSetCount(),
    constants: namesOf(profile.constants(), names),
    groups: plan.groups,
    rows,
    added: plan.counts,
    bytes: { source: scan.textBytes, stored: storedBytes(layout, rows.source + rows.added) },
    lengthClasses: lengthLeaks(columns),
    ...(packedColumns.length > 0 && { packedColumns }),
    queries: job.queries,
    ...job.report,
  };
}
