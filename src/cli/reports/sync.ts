import type { SyncResult } from '../../index.js';
import { formatCount } from '../../limits.js';
import { aligned, indent } from '../text.js';
import { rowCounts, timing } from './counts.js';

export function syncLine({ table, target, mode, explanation, inserted, deleted }: SyncResult): string {
  if (mode === 'unchanged') return `${table} is unchanged: nothing was written to ${target}.`;
  const written = `${formatCount(inserted)} inserted and ${formatCount(deleted)} deleted in ${target}`;
  return mode === 'delta'
    ? `${table} changed: ${written}.`
    : `${table} was encrypted afresh, because ${explanation!}: ${written}.`;
}

export function syncReport(result: SyncResult): string[] {
  return [
    syncLine(result),
    ...indent(
      aligned([
        ['Rows', rowCounts(result.rows)],
        ['Time', timing(result)],
      ]),
    ),
  ];
}
