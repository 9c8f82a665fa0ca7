import type { SeveralResults, SyncResult } from '../../index.js';
import { formatCount } from '../../core/limits.js';
import type { OneOrSeveral } from '../../db/job/options.js';
import { aligned, counted, indent } from '../text.js';
import { rowCounts, timing } from './counts.js';
import { oneOrSeveral, summaryTable, totalLines } from './several.js';

const NOT_READ = 'The stored cells were not read: sync --check reads them.';

export function syncLine({ table, target, mode, explanation, checked, inserted, deleted }: SyncResult): string {
  if (mode === 'unchanged')
    return `${table} is unchanged: nothing was written to ${target}. ${checked ? 'Its stored cells are whole.' : NOT_READ}`;
  if (mode === 'delta' && inserted + deleted === 0)
    return `${table} has the same rows: only the settings, indexes or FDs of ${target} were brought up to date.`;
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

const CHANGES_SHOWN = 5;

export function changedLines(tables: SyncResult[]): string[] {
  const lines = tables.filter(({ mode }) => mode !== 'unchanged').map(syncLine);
  const more = lines.length - CHANGES_SHOWN;
  return more > 1 ? [...lines.slice(0, CHANGES_SHOWN), `and ${formatCount(more)} more (see --verbose)`] : lines;
}

function briefSummary(results: SeveralResults<SyncResult>): string[] {
  const { tables } = results;
  const count = (wanted: SyncResult['mode']): string =>
    formatCount(tables.filter(({ mode }) => mode === wanted).length);
  return [
    `${counted(tables.length, 'table')} up to date: ${count('unchanged')} unchanged, ${count('delta')} changed, ${count('full')} encrypted afresh.`,
    ...indent([...changedLines(tables), ...totalLines(results)]),
    ...(tables.some(({ mode, checked }) => mode !== 'full' && !checked) ? [NOT_READ] : []),
  ];
}

export function syncReport(result: OneOrSeveral<SyncResult>, verbose = false): string[] {
  return oneOrSeveral(syncLines, verbose ? syncSummary : briefSummary)(result);
}
