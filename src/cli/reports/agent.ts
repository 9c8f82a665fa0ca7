import type { RunResult, TableStatus } from '../../index.js';
import { age, aligned, counted } from '../text.js';
import { syncLine } from './sync.js';

export function runReport({ tables }: RunResult): string[] {
  const lines = tables.map((outcome) =>
    outcome.ok ? syncLine(outcome) : `${outcome.table} FAILED: ${outcome.error.message} [${outcome.error.code}]`,
  );
  return [...lines, `${tables.filter(({ ok }) => ok).length} of ${counted(tables.length, 'table')} up to date.`];
}

export function statusReport({ tables }: { tables: TableStatus[] }): string[] {
  if (tables.length === 0) return ['The ledger records no run.'];
  const ago = (seconds: number | null | undefined): string =>
    typeof seconds === 'number' ? `${age(seconds)} ago` : 'never';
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
