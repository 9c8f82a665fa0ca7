import { invalidOption } from '../../core/errors.js';
import { type Job, runJob } from '../../db/job/job.js';
import type { EngineOptions, JobOptions, JobReport, TableOptions } from '../../db/job/options.js';
import { engineSettings } from '../../db/job/settings.js';
import { displayName } from '../../db/postgres/sql.js';
import { namingOf } from '../../db/provider/target-name.js';
import { type ClaimedRules, type NearClaims, readNearClaims } from '../../work/clean/near-claims.js';
import { placeSuspectsTable, writeScript, writeSuspectsTable } from '../../work/clean/outputs.js';
import { readSubject, type Subject } from '../../work/clean/read-subject.js';
import { repairScript } from '../../work/clean/repair-script.js';
import { type Findings, findingsOf, type Suspect } from '../../work/clean/result.js';
import { judgeRules, type Rule } from '../../work/clean/rules/judge-rules.js';
import { Suspects } from '../../work/clean/suspects.js';
import { elect } from '../../work/clean/votes/elect.js';
import { DEFAULT_MIN_STRENGTH, parseMinStrength } from '../../work/discover/near-fds.js';

export interface CleanOptions
  extends
    Omit<JobOptions, 'target' | 'ledger'>,
    Pick<TableOptions, 'table' | 'as'>,
    Pick<EngineOptions, 'memoryLimit'> {
  /** The result of `discover` with `near`, or the path of a file that holds it as JSON. */
  claims: string | NearClaims;
  /** Drop the rules that are weaker on the plaintext. The default is what `discover` was given, or else 0.8. */
  minStrength?: number;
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

function chooseMinStrength(job: Job, options: CleanOptions, claims: ClaimedRules): number {
  const asked = parseMinStrength(options.minStrength);
  const stated = Math.min(claims.minStrength ?? 1, DEFAULT_MIN_STRENGTH);
  if (asked === undefined && stated < DEFAULT_MIN_STRENGTH)
    job.warn(
      `The claims take rules as weak as ${stated}, so expect some wrong repairs. If you did not ask for that, give --min-strength ${DEFAULT_MIN_STRENGTH}.`,
    );
  return asked ?? stated;
}

/** A repaired key could collide with another row's, and a generated column takes no value. */
function unchangeableColumns({ key, columns }: Subject): number[] {
  const generated = [...columns.keys()].filter((column) => columns[column]!.generated);
  return key.kind === 'wholeRow' ? generated : [...generated, ...key.columns];
}

function warnOfOverstated(job: Job, rules: Rule[]): void {
  const overstated = rules.filter(({ verdict }) => verdict === 'overstated').length;
  if (overstated > 0)
    job.warn(
      `Dropped as much weaker than claimed: ${overstated} of the rules. The rows have changed since the sample, or the claims are false.`,
    );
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
    const minStrength = chooseMinStrength(job, options, claims);
    const { sql } = options;
    if (sql === '-') throw invalidOption('--sql cannot write to standard output.', 'Give it the name of a file.');
    const reading = { table: options.table, claims, naming: namingOf(options), ...engineSettings(options) };
    const into = options.into === undefined ? undefined : await placeSuspectsTable(job, options.into);
    const subject = await readSubject(job, reading);
    const advance = (): Promise<void> => job.advance(1);
    const rules = await job.step('check', subject.claims.length, () =>
      judgeRules(subject.rows, subject.claims, { minStrength, unchangeable: unchangeableColumns(subject) }, advance),
    );
    warnOfOverstated(job, rules);
    const candidates = await job.step('compare', undefined, () => elect(subject.rows, rules, () => job.pause()));
    const suspects = await job.step('compare', undefined, () => Suspects.gather(job, subject, candidates));
    const findings = findingsOf(subject, rules, suspects, candidates.disputed);
    if (sql !== undefined) await writeScript(job, sql, repairScript(subject, suspects));
    if (sql !== undefined && suspects.count > 0 && !subject.isUpdatable)
      job.warn(
        `${displayName(subject.table)} takes no UPDATE, so the script will fail. Repair the tables that its rows come from.`,
      );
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
