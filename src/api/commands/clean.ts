import { invalidOption } from '../../core/errors.js';
import { strengthOf } from '../../core/fds/near/strength.js';
import { type Job, runJob } from '../../db/job/job.js';
import type { EngineOptions, JobOptions, JobReport, TableOptions } from '../../db/job/options.js';
import { engineSettings } from '../../db/job/settings.js';
import { displayName } from '../../db/postgres/sql.js';
import { namingOf } from '../../db/provider/target-name.js';
import { type NearClaims, readNearClaims } from '../../work/clean/near-claims.js';
import { placeSuspectsTable, writeScript, writeSuspectsTable } from '../../work/clean/outputs.js';
import { readSubject, type Subject } from '../../work/clean/read-subject.js';
import { repairScript } from '../../work/clean/repair-script.js';
import { type Findings, findingsOf, type Suspect } from '../../work/clean/result.js';
import { isKept, judgeRules, type Rule } from '../../work/clean/rules/judge-rules.js';
import { Suspects } from '../../work/clean/suspects.js';
import { elect } from '../../work/clean/votes/elect.js';

export interface CleanOptions
  extends
    Omit<JobOptions, 'target' | 'ledger'>,
    Pick<TableOptions, 'table' | 'as'>,
    Pick<EngineOptions, 'memoryLimit'> {
  /** The result of `discover` with `near`, or the path of a file that holds it as JSON. */
  claims: string | NearClaims;
  /** A file to write the repairs to, as UPDATEs. */
  sql?: string;
  /** A new table to list the suspects in. */
  into?: string;
}

/** Its suspects are made as they are read, so that a million take little memory. */
export interface LazyCleanResult extends Findings, JobReport {
  table: string;
  rows: number;
  sql?: string;
  into?: string;
}

export interface CleanResult extends LazyCleanResult {
  suspects: Suspect[];
}

/** Well under the default of `discover`, so the provider was asked for weak rules, or has lied. */
const WEAK_STRENGTH = 0.6;

/** A repaired key could collide with another row's, and a generated column takes no value. */
function unchangeableColumns({ key, columns }: Subject): number[] {
  const generated = [...columns.keys()].filter((column) => columns[column]!.generated);
  return key.kind === 'wholeRow' ? generated : [...generated, ...key.columns];
}

function warnOfRules(job: Job, rules: Rule[]): void {
  const overstated = rules.filter(({ verdict }) => verdict === 'overstated').length;
  if (overstated > 0)
    job.warn(
      `${overstated} of the rules are much weaker than claimed, and were dropped. The rows have changed since the sample, or the claims are false.`,
    );
  const weak = rules.filter((rule) => isKept(rule) && strengthOf(rule) < WEAK_STRENGTH).length;
  if (weak > 0)
    job.warn(`${weak} of the kept rules have a strength under ${WEAK_STRENGTH}, so expect some wrong repairs.`);
}

/** Like `clean`, for a table with more suspects than can be held as objects. */
export function cleanLazily(options: CleanOptions): Promise<LazyCleanResult> {
  return runJob(options, async (job) => {
    if ((options.claims as unknown) === undefined)
      throw invalidOption(
        'clean needs the rules to clean by.',
        'Give --claims FILE, from f2-pg discover --near --json.',
      );
    const claims = readNearClaims(options.claims);
    const reading = { table: options.table, claims, naming: namingOf(options), ...engineSettings(options) };
    const into = options.into === undefined ? undefined : await placeSuspectsTable(job, options.into);
    const subject = await readSubject(job, reading);
    const advance = (): Promise<void> => job.advance(1);
    const rules = await job.step('check', subject.claims.length, () =>
      judgeRules(subject.rows, subject.claims, unchangeableColumns(subject), advance),
    );
    warnOfRules(job, rules);
    const candidates = await job.step('compare', undefined, () => elect(subject.rows, rules, () => job.pause()));
    const suspects = await job.step('compare', undefined, () => Suspects.gather(job, subject, candidates));
    const findings = findingsOf(subject, rules, suspects, candidates.disputed);
    const { sql } = options;
    if (sql !== undefined)
      await job.step('write', undefined, () => writeScript(job, sql, repairScript(subject, suspects)));
    if (into) await job.step('write', undefined, () => writeSuspectsTable(job, into, findings.suspects));
    return {
      table: displayName(subject.table),
      rows: subject.rows.rowCount,
      ...findings,
      ...(sql !== undefined && { sql }),
      ...(into && { into: displayName(into) }),
      ...job.report,
    };
  });
}

/** The owner's job: checks the rules that a provider claims, and finds the cells that break them. It changes no row. */
export async function clean(options: CleanOptions): Promise<CleanResult> {
  const result = await cleanLazily(options);
  return { ...result, suspects: [...result.suspects] };
}
