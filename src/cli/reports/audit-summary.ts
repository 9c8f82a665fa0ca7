import type { AuditResult, SeveralResults } from '../../index.js';
import { counted, indent, percent } from '../text.js';
import { auditReport, historyLines } from './audit.js';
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
      'near sample': ({ nearSample }) => (nearSample ? 'yes' : 'no'),
      result: ({ ok }) => (ok ? 'ok' : 'FAILS'),
    }),
    ...results.tables.flatMap((result) => {
      const lines = result.ok ? historyLines(result) : [];
      return lines.length > 0 ? ['', `${result.table}:`, ...indent(lines)] : [];
    }),
    ...failing.flatMap((result) => ['', ...auditReport(result)]),
  ];
}
