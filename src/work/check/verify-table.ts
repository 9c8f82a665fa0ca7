import { hasCode } from '../../core/errors.js';
import { formatCount } from '../../core/limits.js';
import { checkIndexes } from '../../db/provider/lookup-index/read-index.js';
import type { Session } from '../../db/postgres/session.js';
import { displayName } from '../../db/postgres/sql.js';
import type { JobReport } from '../../db/job/options.js';
import type { EngineSettings } from '../../db/job/settings.js';
import { checkCopy, type OpenStored } from '../read/open-stored.js';
import type { Turn } from '../read/stored-set.js';
import { checkRows, type RowProblems } from './check-rows.js';
import { type ClaimedDependencies, type ClaimsCheck, judgeClaims } from './claims.js';
import { nearSampleProblem } from '../../db/provider/near-sample.js';
import { finishReading } from '../../db/source/reloads.js';
import { ROLLBACK_UNCHECKED } from '../read/root/store-state.js';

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
  /** The source's name; the stored table's if its manifest is damaged. */
  table: string;
  checks: Record<Check, 'passed' | 'failed' | 'skipped'>;
  problems: { code: (typeof CHECKS)[Check]; message: string }[];
  /** These four are absent if the manifest itself is damaged. */
  runId?: string;
  target?: string;
  rows?: { source: number; added: number };
  /** The FDs and keys are exact up to this many columns, or all are if it is null. */
  maxLhs?: number | null;
  claims?: ClaimsCheck;
}

export interface Verification {
  engine: EngineSettings;
  claims?: ClaimedDependencies;
  /** A session at the source, or undefined to check the stored table alone. */
  source?: () => Promise<Session>;
}

/** A mismatch is a result, not an error. */
export async function verifyTable(
  { job, name, open, currency }: Turn,
  { engine, claims, source }: Verification,
): Promise<VerifyResult> {
  const checks = Object.fromEntries(Object.keys(CHECKS).map((check) => [check, 'skipped'])) as VerifyResult['checks'];
  const result: VerifyResult = { ok: true, table: displayName(name), checks, problems: [], ...job.report };
  const conclude = (check: Check, problem?: string): void => {
    checks[check] = problem === undefined ? 'passed' : 'failed';
    if (problem !== undefined) result.problems.push({ code: CHECKS[check], message: problem });
    result.ok = result.problems.length === 0;
  };

  let stored: OpenStored;
  let problems: RowProblems;
  try {
    stored = await open();
    const { runId, rows, maxLhs = null, definition, source: origin } = stored.manifest;
    const counts = { source: rows.source, added: rows.added };
    Object.assign(result, { runId, table: displayName(origin), target: displayName(name), rows: counts, maxLhs });
    problems = await checkRows(job, stored, definition ? undefined : await source?.(), engine);
    await finishReading(stored.session);
    await checkCopy(stored);
    await checkIndexes(stored);
    conclude('seals', await nearSampleProblem(stored.session, name, stored.manifest));
  } catch (error) {
    if (!hasCode(error, 'TAMPERED')) throw error;
    conclude('seals', error.message);
    return result;
  }

  const version = await currency(stored);
  if (version !== 'unchecked') conclude('version', version === 'current' ? undefined : version.problem);
  else if (job.databases.ledger === false) job.note(ROLLBACK_UNCHECKED);
  else job.warn(ROLLBACK_UNCHECKED);
  for (const [check, problem] of Object.entries(problems)) conclude(check as Check, problem);
  if (claims) {
    const { check, problem } = judgeClaims(claims, stored.manifest);
    result.claims = check;
    const longer = check.notVouchedFor ? check.notVouchedFor.fds.length + check.notVouchedFor.keys.length : 0;
    if (longer > 0)
      job.warn(`Claims that are longer than the table's --max-lhs are not vouched for: ${formatCount(longer)}.`);
    conclude('claims', problem);
  }
  return result;
}
