import type { DecryptResult, SeveralResults } from '../../index.js';
import { formatCount } from '../../core/limits.js';
import type { Remains } from '../../work/read/result.js';
import { counted } from '../text.js';
import { timing } from './counts.js';
import { oneOrSeveral, summaryTable } from './several.js';

const leftOutLines = ({ leftOut = [] }: Partial<Remains>): string[] =>
  leftOut.length > 0 ? [`Left out: ${counted(leftOut.length, 'definition')}.`] : [];

function restoredLines(result: DecryptResult & Partial<Remains>): string[] {
  const { rows, target, restored, lost = 0, ok } = result;
  return [
    `Restored ${counted(rows.source - lost, 'row')} of ${target} ${restored === target ? 'in place' : `to ${restored}`}, leaving out ${counted(rows.added, 'added row')}.`,
    ...(ok === false
      ? [`The table is DAMAGED, and ${counted(lost, 'row')} of ${formatCount(rows.source)} could not be restored.`]
      : []),
    `  Time  ${timing(result)}`,
    ...leftOutLines(result),
  ];
}

function restoredSummary(results: SeveralResults<DecryptResult> & Partial<Remains>): string[] {
  const damaged = results.tables.filter(({ ok }) => ok === false).length;
  return [
    `Restored ${counted(results.tables.length, 'table')}${damaged > 0 ? `, ${damaged} of them DAMAGED` : ''}.`,
    ...summaryTable(results, {
      'restored to': ({ restored }) => restored,
      ...(damaged > 0 && { lost: ({ lost = 0 }) => formatCount(lost) }),
    }),
    ...leftOutLines(results),
  ];
}

export const decryptReport = oneOrSeveral(restoredLines, restoredSummary);
