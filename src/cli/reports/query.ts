import type { QueryResult } from '../../api/commands/query.js';
import { formatCount } from '../../core/limits.js';
import { aligned, counted } from '../text.js';

export function readLines({ read }: QueryResult): string[] {
  return read.map(({ table, by, rows, storedRows }) =>
    by === 'index'
      ? `${table}: an index fetched ${formatCount(rows)} of ${counted(storedRows, 'stored row')}.`
      : `${table}: a full read of ${counted(rows, 'stored row')}.`,
  );
}

function tableLines({ columns, rows }: QueryResult): string[] {
  const cells = [columns, ...rows].map((row) =>
    row.map((cell) => (cell ?? '').replaceAll('\n', '\\n').replaceAll('\t', '\\t')),
  );
  const rule = columns.map((_, column) =>
    '-'.repeat(cells.reduce((width, row) => Math.max(width, row[column]!.length), 0)),
  );
  return aligned([cells[0]!, rule, ...cells.slice(1)]);
}

export function queryReport(result: QueryResult): string[] {
  const count = counted(result.rowCount, 'row');
  return [
    ...(result.into === undefined ? [...tableLines(result), `(${count})`] : [`Wrote ${count} to ${result.into}.`]),
    ...readLines(result),
  ];
}
