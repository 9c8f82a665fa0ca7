import type { StatusResult } from '../../api/agent/status.js';
import type { RunResult, TableStatus } from '../../index.js';
import type { LastRehearsal } from '../../db/ledger/rehearsals.js';
import { listSome } from '../../core/limits.js';
import { describeSchemas } from '../../core/format/manifest/schema-record.js';
import { age, aligned, counted } from '../text.js';
import { changedLines, syncLine } from './sync.js';

/** A configuration of this many tables gets a line for each. */
const FEW_TABLES = 8;

export function runReport({ tables }: RunResult, verbose = false): string[] {
  const synced = tables.filter((outcome) => outcome.ok);
  const failures = tables.flatMap((outcome) =>
    outcome.ok ? [] : `${outcome.table} FAILED: ${outcome.error.message} [${outcome.error.code}]`,
  );
  const lines = verbose || tables.length <= FEW_TABLES ? synced.map(syncLine) : changedLines(synced);
  return [...lines, ...failures, `${synced.length} of ${counted(tables.length, 'table')} up to date.`];
}

const ago = (seconds: number | null | undefined): string =>
  typeof seconds === 'number' ? `${age(seconds)} ago` : 'never';

function rehearsalLine({ schemas, targetAddress, passed, ageSeconds, passedAgeSeconds }: LastRehearsal): string {
  const outcome = passed
    ? `passed ${ago(ageSeconds)}`
    : `FAILED ${ago(ageSeconds)}; last passed: ${ago(passedAgeSeconds)}`;
  return `The rehearsal of ${describeSchemas(schemas ?? 'all')} at ${targetAddress} ${outcome}.`;
}

function verdictLines({ ok, problems }: StatusResult, maxAge: string): string[] {
  if (ok) return [`OK: every table's last run succeeded, within ${maxAge}.`];
  const subjects = new Map<string, string[]>();
  for (const { subject, of, reason } of problems) {
    const what = {
      failed: `the last ${of} failed`,
      'too-old': `no ${of} succeeded within ${maxAge}`,
      never: `no ${of} has succeeded`,
    }[reason];
    subjects.set(what, [...(subjects.get(what) ?? []), subject]);
  }
  return [...subjects].map(([what, names]) => `NOT OK: ${what} for ${listSome(names)}.`);
}

export function statusReport(result: StatusResult, maxAge?: string): string[] {
  const { tables, dropped, rehearsals } = result;
  return [
    ...tableLines(tables),
    ...(dropped.length > 0
      ? [`Dropped at the source, and still stored: ${listSome(dropped.map(({ table }) => table))}.`]
      : []),
    ...rehearsals.map(rehearsalLine),
    ...(maxAge === undefined ? [] : verdictLines(result, maxAge)),
  ];
}

function tableLines(tables: TableStatus[]): string[] {
  if (tables.length === 0) return ['The ledger records no run of a current table.'];
  return aligned([
    ['table', 'stored as', 'last run', 'outcome', 'last success', 'rows', 'exact FDs'],
    ...tables.map(({ table, target, ageSeconds, outcome, errorCode, mode, successAgeSeconds, sourceRows, maxLhs }) => {
      const detail = errorCode ?? (outcome === 'succeeded' ? mode : undefined);
      return [
        table,
        target,
        ago(ageSeconds),
        detail ? `${outcome} (${detail})` : outcome,
        ago(successAgeSeconds),
        sourceRows?.toLocaleString('en-US') ?? '',
        maxLhs ? `up to ${counted(maxLhs, 'column')}` : typeof successAgeSeconds === 'number' ? 'all' : '',
      ];
    }),
  ]);
}
