import { openStored } from '../recover/open-stored.js';
import { type AuditResult, auditTable } from '../review/audit-table.js';
import { runJob } from '../runtime/job.js';
import { loadKey } from '../runtime/load-key.js';
import type { EngineOptions, JobOptions, KeyOptions, TableOptions } from '../runtime/options.js';
import { engineSettings, PARSERS } from '../runtime/settings.js';

export interface AuditOptions extends JobOptions, TableOptions, KeyOptions, Pick<EngineOptions, 'jobs'> {
  /** Hold the table to this bound instead of the one that it was encrypted with. */
  alpha?: number;
  /** Also give each column's frequencies, and list the FDs. */
  review?: boolean;
}

/** Plays the frequency game on the table as it is stored, and counts its added rows. */
export function audit(options: AuditOptions): Promise<AuditResult> {
  return runJob(options, async (job) => {
    const { jobs } = engineSettings(options);
    const demanded = options.alpha === undefined ? undefined : PARSERS.alpha(options.alpha);
    const stored = await openStored(job, options, await loadKey(job, options));
    return auditTable(job, stored, { alpha: demanded, review: options.review ?? false, threads: jobs });
  });
}
