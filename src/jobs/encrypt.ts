import { checkInPlaceOptions, encryptInPlace } from '../in-place/encrypt-in-place.js';
import { displayName } from '../postgres/sql.js';
import { prepare, type Prepared } from '../prepare/prepare.js';
import { scanTable } from '../prepare/scan.js';
import { type PlanSummary, summarize } from '../prepare/summary.js';
import { withClaim, type WriteOptions } from '../publish/claim-target.js';
import { planReplacement, replaceVersion } from '../publish/write-version.js';
import { runJob } from '../runtime/job.js';
import type { EngineOptions, JobOptions, SchemeOptions, SelectionOptions } from '../runtime/options.js';
import { engineSettings, schemeSettings } from '../runtime/settings.js';
import { openTable } from '../source/open-table.js';

export interface EncryptOptions extends JobOptions, WriteOptions, SchemeOptions, SelectionOptions, EngineOptions {
  /** Replace the source table itself by its ciphertext. The library does not ask first. */
  inPlace?: boolean;
}

export interface EncryptResult extends PlanSummary {
  runId: string;
  /** The encrypted table, and its server and database. */
  target: string;
  targetAddress: string;
}

/** Encrypts a table, and replaces its stored version in one transaction. */
export function encrypt(options: EncryptOptions): Promise<EncryptResult> {
  return runJob(options, (job) => {
    const settings = schemeSettings(options);
    const engine = engineSettings(options);
    if (options.inPlace) checkInPlaceOptions(options);
    return withClaim(job, 'encrypt', options, async (run) => {
      let prepared: Prepared;
      if (options.inPlace) prepared = await encryptInPlace(run, settings, engine);
      else {
        const table = await openTable(job, run.found, settings);
        await planReplacement(run, table);
        const scan = await scanTable(job, table, engine);
        prepared = await prepare(job, table, scan, settings, engine);
        await replaceVersion(run, prepared, engine.jobs);
      }
      return {
        runId: run.record.runId,
        target: displayName(run.name),
        targetAddress: run.target.address,
        ...summarize(job, prepared),
      };
    });
  });
}
