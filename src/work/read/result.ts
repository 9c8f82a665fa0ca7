import type { Manifest } from '../../core/format/manifest/manifest-schema.js';
import { displayName } from '../../db/postgres/sql.js';
import type { Job } from '../../db/job/job.js';
import type { JobReport, SeveralResults } from '../../db/job/options.js';

export interface DecryptResult extends JobReport {
  /** The run that wrote the rows. */
  runId: string;
  /** The source, and its encrypted table. */
  table: string;
  target: string;
  /** The table or file that holds the rows. */
  restored: string;
  rows: { source: number; added: number };
  /** These three are there with `salvage`: whether nothing was wrong, the source rows that are missing, and what was wrong. */
  ok?: boolean;
  lost?: number;
  problems?: string[];
}

/** What a restore did not bring back. */
export interface LeftOut {
  object: string;
  /** The statements that would, if they were stored. */
  sql?: string;
  reason?: string;
}

/** What remains to be done after a restore. */
export interface Remains {
  leftOut: LeftOut[];
  /** The schemas in which their statements look for names. */
  searchPath: string[];
}

export interface RestoreResult extends SeveralResults<DecryptResult>, Remains {}

/** What a salvage found. */
export interface Losses {
  lost: number;
  problems: string[];
}

export function decryptResult(job: Job, manifest: Manifest, restored: string, losses?: Losses): DecryptResult {
  const { runId, source, target, rows } = manifest;
  return {
    runId,
    table: displayName(source),
    target: displayName(target),
    restored,
    rows: { source: rows.source, added: rows.added },
    ...(losses && { ok: losses.problems.length === 0, ...losses }),
    ...job.report,
  };
}
