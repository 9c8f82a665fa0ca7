import type { AuditResult, SeveralResults } from '../../index.js';
import { counted, percent } from '../text.js';
import { auditReport } from './audit.js';
import { summaryTable } from './several.js';

export function auditSummary(results: SeveralResults<AuditResult>): string[] {
  const failing = results.tables.filter(({ ok }) => !ok);
  const worst = ({ columns }: AuditResult): number =>
    Math.max(0, ...columns.map((column) => (column.constant ? 0 : column.repeatedGuess)));
  return [
    `Frequencies are hidden as promised in ${results.tables.length - failing.length} of ${counted(results.tables.length, 'table')}.`,
    ...summaryTable(results, {
      'best guess: repeated': (result) => percent(worst(result)),
      alpha: ({ alpha }) => percent(alpha),
      result: ({ ok }) => (ok ? 'ok' : 'FAILS'),
    }),
    ...failing.flatMap((result) => ['', ...auditReport(result)]),
  ];
}
