import { StoredSet } from '../../work/read/stored-set.js';
import { type AuditResult, auditTable } from '../../work/check/audit-table.js';
import { runJob } from '../../db/job/job.js';
import { loadKey } from '../../db/job/load-key.js';
import type {
  EngineOptions,
  ForSeveral,
  JobOptions,
  KeyOptions,
  OneOrSeveral,
  SeveralVerdicts,
  TableOptions,
} from '../../db/job/options.js';
import { engineSettings, PARSERS } from '../../db/job/settings.js';
import { resultsOf, tableChoice } from '../../db/job/table-choice.js';
import { namingOf } from '../../db/provider/target-name.js';

export interface AuditOptions extends JobOptions, TableOptions, KeyOptions, Pick<EngineOptions, 'jobs'> {
  /** Hold the table to this bound instead of the one that it was encrypted with. */
  alpha?: number;
  /** Also give each column's frequencies, and list the FDs. */
  review?: boolean;
}

/** Plays the frequency game on tables as they are stored, and counts their added rows. */
export function audit(options: AuditOptions): Promise<AuditResult>;
export function audit(options: ForSeveral<AuditOptions>): Promise<SeveralVerdicts<AuditResult>>;
export function audit(options: AuditOptions | ForSeveral<AuditOptions>): Promise<OneOrSeveral<AuditResult>>;
export function audit(options: AuditOptions | ForSeveral<AuditOptions>): Promise<OneOrSeveral<AuditResult>> {
  return runJob(options, async (job) => {
    const [choice, naming] = [tableChoice(options), namingOf(options)];
    const alpha = options.alpha === undefined ? undefined : PARSERS.alpha(options.alpha);
    const settings = { alpha, review: options.review ?? false, threads: engineSettings(options).jobs };
    const set = await StoredSet.open(job, choice, naming, await loadKey(job, options));
    const results = await set.each(async (turn) => auditTable(turn.job, await turn.open(), settings));
    return { ...resultsOf(job, choice, results), ok: results.every(({ ok }) => ok) };
  });
}
