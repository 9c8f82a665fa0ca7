import type { SeveralResults, SyncResult } from '../../index.js';
import { formatCount } from '../../limits.js';
import { aligned, counted, indent } from '../text.js';
import { rowCounts, timing } from './counts.js';
import { oneOrSeveral, summaryTable } from './several.js';

const NOT_READ = 'The stored cells were not read: sync --check reads them.';

export function syncLine({ table, target, mode, explanation, checked, inserted, deleted }: SyncResult): string {
  if (mode === 'unchanged')
    return `${table} is unchanged: nothing was written to ${target}. ${checked ? 'Its stored cells are whole.' : NOT_READ}`;
  const written = `${formatCount(inserted)} inserted and ${formatCount(deleted)} deleted in ${target}`;
  return mode === 'delta'
    ? `${table} changed: ${written}.`
    : `${table} was encrypted afresh, because ${explanation!}: ${written}.`;
}

function syncLines(result: SyncResult): string[] {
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

function syncSummary(results: SeveralResults<SyncResult>): string[] {
  return [
    `${counted(results.tables.length, 'table')} up to date.`,
    ...summaryTable(results, {
      inserted: ({ inserted }) => formatCount(inserted),
      deleted: ({ deleted }) => formatCount(deleted),
      mode: ({ mode, reason }) => (reason ? `${mode} (${reason})` : mode),
    }),
    ...(results.tables.some(({ mode, checked }) => mode !== 'full' && !checked) ? [NOT_READ] : []),
  ];
}

export const syncReport = oneOrSeveral(syncLines, syncSummary);
