import type { JobReport, OneOrSeveral, SeveralResults } from '../../index.js';
import { formatCount } from '../../core/limits.js';
import { aligned, indent } from '../text.js';
import { rowCounts, timing } from './counts.js';

export function isSeveral<Result extends object>(result: OneOrSeveral<Result>): result is SeveralResults<Result> {
  return 'tables' in result;
}

export function listOf<Result extends object>(result: OneOrSeveral<Result>): Result[] {
  return isSeveral(result) ? result.tables : [result];
}

export function oneOrSeveral<Result extends object>(
  one: (result: Result) => string[],
  several: (results: SeveralResults<Result>) => string[],
): (result: OneOrSeveral<Result>) => string[] {
  return (result) => (isSeveral(result) ? several(result) : one(result));
}

function totalRows(tables: { rows?: { source: number; added: number } }[]): { source: number; added: number } {
  const total = (kind: 'source' | 'added'): number => tables.reduce((sum, { rows }) => sum + (rows?.[kind] ?? 0), 0);
  return { source: total('source'), added: total('added') };
}

/** The totals of rows and of time. */
export function totalLines(
  results: SeveralResults<JobReport & { rows?: { source: number; added: number } }>,
): string[] {
  const seconds: Record<string, number> = {};
  for (const report of [...results.tables, results])
    for (const [step, time] of Object.entries(report.seconds)) seconds[step] = (seconds[step] ?? 0) + time;
  return aligned([
    ['Rows', rowCounts(totalRows(results.tables))],
    ['Time', timing({ seconds })],
  ]);
}

/** A line for each table with its row counts and the `columns` given, and then the totals. */
export function summaryTable<Result extends JobReport & { table: string; rows?: { source: number; added: number } }>(
  results: SeveralResults<Result>,
  columns: Record<string, (result: Result) => string>,
): string[] {
  const lines = results.tables.map((result) => [
    result.table,
    ...[result.rows?.source, result.rows?.added].map((count) => (count === undefined ? '-' : formatCount(count))),
    ...Object.values(columns).map((cell) => cell(result)),
  ]);
  return indent([
    ...aligned([['table', 'rows', 'added', ...Object.keys(columns)], ...lines]),
    '',
    ...totalLines(results),
  ]);
}
