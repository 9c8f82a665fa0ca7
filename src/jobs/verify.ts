import type { Manifest } from '../cipher/manifest-schema.js';
import { RunKeys } from '../cipher/run-keys.js';
import { F2Error } from '../errors.js';
import { formatCount } from '../limits.js';
import { findRelation, type Relation } from '../postgres/catalog.js';
import { describeSource } from '../postgres/open-source.js';
import { displayName } from '../postgres/sql.js';
import { type Job, runJob } from './job.js';
import type { EngineOptions, JobOptions, JobReport, KeyOptions, TableOptions } from './options.js';
import { type EngineSettings, engineSettings } from './settings.js';
import { checkClaims, type ClaimedDependencies, type Claims, type ClaimsCheck, readClaims } from './steps/claims.js';
import { askIfOutdated } from './steps/ledger.js';
import { loadKey } from './steps/load-key.js';
import { openStored } from './steps/open-stored.js';
import { hasStoredColumns, openTable, profiledSource } from './steps/open-table.js';
import { profiledNames } from './steps/prepare.js';
import { profileWithSql } from './steps/profile-source.js';
import { checkStored, matchesSource, type Stored, storedRowCount } from './steps/read-stored.js';
import { fingerprintOf } from './steps/scan.js';
import { storedProfile } from './steps/stored-profile.js';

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

const REFRESH = 'Run f2-pg sync to bring the stored table up to date.';

/** Says how the source differs from what was encrypted, or gives a way to profile it if it does not. */
async function compareSource(
  job: Job,
  stored: Stored,
  engine: EngineSettings,
): Promise<{ change: string } | { sameProfile(): Promise<boolean> }> {
  const { manifest, dataKey } = stored;
  const name = displayName(manifest.source);
  const session = await job.connect('source');
  const relation = await findRelation(session, manifest.source);
  if (!relation)
    return {
      change: `The source ${name} is not in ${session.address}. To check the stored table alone, use --stored-only.`,
    };
  const table = await openTable(job, { session, table: relation }, manifest.settings).catch((error: unknown) => {
    if (!(error instanceof F2Error && ['COLUMN_NOT_FOUND', 'RESERVED_COLUMN', 'NO_COLUMNS'].includes(error.code)))
      throw error;
  });
  if (!table || !hasStoredColumns(table, manifest))
    return { change: `The source has changed since the run: ${name} has other columns. ${REFRESH}` };

  const keys = new RunKeys(dataKey, manifest.columns.length);
  const fingerprint = await job.step('compare', manifest.rows.source, () => fingerprintOf(job, table.source, keys));
  if (!matchesSource(stored, fingerprint)) {
    const counts = `it had ${formatCount(manifest.rows.source)} rows, and has ${formatCount(fingerprint.rows)}`;
    return { change: `The source has changed since the run: the rows of ${name} differ (${counts}). ${REFRESH}` };
  }
  const sameProfile = async (): Promise<boolean> =>
    (await profileWithSql(job, profiledSource(table), fingerprint.rows, engine)).profile.equals(
      storedProfile(manifest),
    );
  return { sameProfile };
}

async function ciphertextHasProfile(
  job: Job,
  stored: Stored & { table: Relation },
  engine: EngineSettings,
): Promise<boolean> {
  const names = profiledNames(stored.manifest);
  const described = await describeSource(stored.session, stored.table, (all) =>
    names.map((name) => all.find((column) => column.name === name)!),
  );
  // The provider's indexes prove nothing to us.
  const { profile } = await profileWithSql(job, { ...described, uniqueKeys: [] }, storedRowCount(stored), engine);
  return profile.equals(storedProfile(stored.manifest));
}

function judgeClaims(claims: ClaimedDependencies, manifest: Manifest): { check: ClaimsCheck; problem?: string } {
  const names = profiledNames(manifest);
  const unprofiled = manifest.columns.map(({ name }) => name).filter((name) => !names.includes(name));
  const check = checkClaims(claims, storedProfile(manifest), names, unprofiled);
  const [wrong, missing] = [
    check.false.length + check.falseKeys.length,
    check.missing.length + check.missingKeys.length,
  ];
  return {
    check,
    problem:
      wrong + missing > 0 ? `Of the claimed FDs and keys, ${wrong} are false, and ${missing} are missing.` : undefined,
  };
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
    try {
      const opened = (stored = await openStored(job, options, key));
      const { runId, rows } = opened.manifest;
      Object.assign(result, {
        runId,
        target: displayName(opened.table),
        rows: { source: rows.source, added: rows.added },
      });
      await job.step('check', storedRowCount(opened), () => checkStored(job, opened, engine.jobs));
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

    const compared = options.storedOnly || manifest.definition ? undefined : await compareSource(job, stored, engine);
    if (compared) conclude('source', 'change' in compared ? compared.change : undefined);

    const exact = await job.step('profile', undefined, async () => {
      if (compared && 'sameProfile' in compared && !(await compared.sameProfile())) return false;
      return ciphertextHasProfile(job, stored, engine);
    });
    conclude(
      'dependencies',
      exact ? undefined : "The ciphertext's FDs or MASs are not the source's. Encrypt it again, and report this.",
    );

    if (claims) {
      const { check, problem } = judgeClaims(claims, manifest);
      result.claims = check;
      conclude('claims', problem);
    }
    return result;
  });
}
