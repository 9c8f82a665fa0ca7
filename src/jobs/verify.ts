import { F2Error } from '../errors.js';
import { askIfOutdated } from '../ledger/consult.js';
import type { Relation } from '../postgres/catalog.js';
import { displayName } from '../postgres/sql.js';
import { openStored } from '../recover/open-stored.js';
import type { Stored } from '../recover/read-stored.js';
import { checkRows, type RowProblems } from '../review/check-rows.js';
import { type Claims, type ClaimsCheck, judgeClaims, readClaims } from '../review/claims.js';
import { runJob } from '../runtime/job.js';
import { loadKey } from '../runtime/load-key.js';
import type { EngineOptions, JobOptions, JobReport, KeyOptions, TableOptions } from '../runtime/options.js';
import { engineSettings } from '../runtime/settings.js';

export interface VerifyOptions
  extends JobOptions, TableOptions, KeyOptions, Pick<EngineOptions, 'jobs' | 'sampleRows'> {
  /** A provider's `discover` result, or the path of a JSON file that holds it. */
  claims?: string | Claims;
  /** Do not compare with the source, as when it has been dropped. */
  storedOnly?: boolean;
}

/** Each check, and the code of its failure. */
const CHECKS = {
  seals: 'TAMPERED',
  version: 'OUTDATED_VERSION',
  source: 'SOURCE_CHANGED',
  dependencies: 'DEPENDENCIES_DIFFER',
  claims: 'CLAIMS_DIFFER',
} as const;
export type Check = keyof typeof CHECKS;

export interface VerifyResult extends JobReport {
  ok: boolean;
  checks: Record<Check, 'passed' | 'failed' | 'skipped'>;
  problems: { code: (typeof CHECKS)[Check]; message: string }[];
  /** These three are absent if the manifest itself is damaged. */
  runId?: string;
  target?: string;
  rows?: { source: number; added: number };
  claims?: ClaimsCheck;
}

/** Checks the stored table against its seals, the ledger, the source and a provider's claims. A mismatch is a result, not an error. */
export function verify(options: VerifyOptions): Promise<VerifyResult> {
  return runJob(options, async (job) => {
    const engine = engineSettings(options);
    const claims = options.claims === undefined ? undefined : readClaims(options.claims);
    const key = await loadKey(job, options);
    const checks: VerifyResult['checks'] = {
      seals: 'skipped',
      version: 'skipped',
      source: 'skipped',
      dependencies: 'skipped',
      claims: 'skipped',
    };
    const result: VerifyResult = { ok: true, checks, problems: [], ...job.report };
    const conclude = (check: Check, problem?: string): void => {
      checks[check] = problem === undefined ? 'passed' : 'failed';
      if (problem !== undefined) result.problems.push({ code: CHECKS[check], message: problem });
      result.ok = result.problems.length === 0;
    };

    let stored: Stored & { table: Relation };
    let problems: RowProblems;
    try {
      const opened = (stored = await openStored(job, options, key));
      const { runId, rows } = opened.manifest;
      Object.assign(result, {
        runId,
        target: displayName(opened.table),
        rows: { source: rows.source, added: rows.added },
      });
      const source = options.storedOnly || opened.manifest.definition ? undefined : await job.connect('source');
      problems = await checkRows(job, opened, source, engine);
      conclude('seals');
    } catch (error) {
      if (!(error instanceof F2Error && error.code === 'TAMPERED')) throw error;
      conclude('seals', error.message);
      return result;
    }
    const { manifest } = stored;

    const ledger = await askIfOutdated(job, stored.session, manifest);
    if (ledger) conclude('version', ledger.problem);
    else if (options.ledger !== false)
      job.warn('There is no ledger to ask, so an older version of the whole table would not be noticed.');

    for (const [check, problem] of Object.entries(problems)) conclude(check as Check, problem);

    if (claims) {
      const { check, problem } = judgeClaims(claims, manifest);
      result.claims = check;
      conclude('claims', problem);
    }
    return result;
  });
}
