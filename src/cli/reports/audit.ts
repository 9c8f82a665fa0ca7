import type { AuditResult, ColumnAudit } from '../../index.js';
import { aligned, indent, percent } from '../text.js';
import { addedByReason, rowCounts } from './counts.js';

export const GAME_HEADINGS = [
  'column',
  'best guess: repeated',
  'once',
  'alpha',
  'blind guess',
  'deterministic',
  'cells recovered',
  'deterministic',
  'result',
];

export function gameRow(column: ColumnAudit, alpha: number): string[] {
  const { name, constant, ok, repeatedGuess, onceGuess, blindGuess, recovered, deterministic } = column;
  const shares = [
    repeatedGuess,
    onceGuess,
    alpha,
    blindGuess,
    deterministic.bestGuess,
    recovered,
    deterministic.recovered,
  ];
  return [
    name,
    ...shares.map((share) => (constant ? '-' : percent(share))),
    constant ? 'constant' : ok ? 'ok' : 'FAILS',
  ];
}

export function auditReport({ ok, target, runId, alpha, rows, added, columns, leaks }: AuditResult): string[] {
  return [
    `${target} (run ${runId}) ${ok ? 'hides its frequencies as promised' : 'does NOT hide its frequencies as promised'}.`,
    ...indent(
      aligned([
        ['Rows', rowCounts(rows)],
        ['Added', addedByReason(added)],
      ]),
    ),
    '',
    ...aligned([GAME_HEADINGS, ...columns.map((column) => gameRow(column, alpha))]),
    '',
    'A repeated ciphertext may be guessed at alpha, and one that occurs once at alpha or the blind guess.',
    'Each "deterministic" is the same attack on deterministic encryption.',
    '',
    'The provider still learns:',
    ...leaks.map((leak) => `  - ${leak}`),
  ];
}
