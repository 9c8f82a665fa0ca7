// Whether what the ledger shows should wake somebody.
import { describeSchemas } from '../../core/format/manifest/schema-record.js';
import type { LastRun } from '../../db/ledger/last-runs.js';
import type { LastRehearsal } from '../../db/ledger/rehearsals.js';

type JudgedTable = { table: string } & Partial<Pick<LastRun, 'lastEnding' | 'successAgeSeconds'>>;

export interface StatusProblem {
  /** A table, or the schemas of a rehearsal. */
  subject: string;
  of: 'run' | 'rehearsal';
  reason: 'failed' | 'too-old' | 'never';
}

/** While a run is under way, the one before it counts. */
export function hasFailed({ lastEnding }: JudgedTable): boolean {
  return lastEnding === 'failed' || lastEnding === 'interrupted';
}

function reasonFor(
  failed: boolean,
  age: number | null | undefined,
  maxAge: number,
): StatusProblem['reason'] | undefined {
  if (failed) return 'failed';
  if (typeof age !== 'number') return 'never';
  return age > maxAge ? 'too-old' : undefined;
}

/** `maxAge` is in seconds, and counts from the start of the last run that succeeded, which is the age of its rows. */
export function judgeRuns(tables: JudgedTable[], maxAge: number): StatusProblem[] {
  return tables.flatMap((table) => {
    const reason = reasonFor(hasFailed(table), table.successAgeSeconds, maxAge);
    return reason ? { subject: table.table, of: 'run', reason } : [];
  });
}

export function judgeRehearsals(rehearsals: LastRehearsal[], maxAge: number): StatusProblem[] {
  return rehearsals.flatMap(({ schemas, passed, passedAgeSeconds }) => {
    const reason = reasonFor(!passed, passedAgeSeconds, maxAge);
    return reason ? { subject: describeSchemas(schemas ?? 'all'), of: 'rehearsal', reason } : [];
  });
}
