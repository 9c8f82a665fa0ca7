import type { AuditResult, ColumnAudit } from '../../index.js';
import { listSome } from '../../core/limits.js';
import { aligned, counted, indent, percent } from '../text.js';
import { addedByReason, rowCounts } from './counts.js';

/** Each group's heading, and those of its columns. */
export const GAME_HEADINGS: [string, string[]][] = [
  ['', ['column']],
  ['best guess', ['pattern', 'frequency', 'once']],
  ['allowed', ['alpha', 'blind']],
  ['recovered', ['cells', 'by row number']],
  ['deterministic', ['best guess', 'cells']],
  ['', ['result']],
];

export const GAME_NOTES = [
  'A repeated ciphertext may be guessed at alpha, by its frequency or by its whole pattern: its length and',
  'frequency, and those of the ciphertexts that it shares rows with, to any depth. One that occurs once may be',
  'guessed at alpha or the blind guess. "Deterministic" is the frequency attack on deterministic encryption.',
  '"By row number" guesses each cell from the rows numbered just before it, which came with the same sync.',
];

/** What a table that fails gives away, and what to do about it. */
export function failureLines({ columns, remedy }: AuditResult): string[] {
  if (remedy === undefined) return [];
  const exposed = columns.reduce((sum, column) => sum + column.exposed, 0);
  const finding = `By pattern, the provider can guess ${counted(exposed, 'repeated ciphertext')} at over alpha.`;
  return exposed > 0 ? [finding, remedy] : [remedy];
}

/** What a table's row numbers give away, and what helps. */
export function historyLines({ columns }: AuditResult): string[] {
  const told = columns
    .filter(({ toldByRowNumbers }) => toldByRowNumbers)
    .map(
      ({ name, rowNumberRecovered, blindGuess }) =>
        `${percent(rowNumberRecovered)} of ${name} (blind: ${percent(blindGuess)})`,
    );
  if (told.length === 0) return [];
  return [
    `Its row numbers tell when each row came, and so give away ${listSome(told)}.`,
    'f2-pg sync --reshuffle hides that from whoever gets a later dump, once the kept versions have gone. It cannot take back what the provider has seen.',
  ];
}

export function gameRow(column: ColumnAudit, alpha: number): string[] {
  const { name, constant, ok, patternGuess, repeatedGuess, onceGuess, blindGuess, patternRecovered, deterministic } =
    column;
  const shares = [
    patternGuess,
    repeatedGuess,
    onceGuess,
    alpha,
    blindGuess,
    patternRecovered,
    column.rowNumberRecovered,
    deterministic.bestGuess,
    deterministic.recovered,
  ];
  return [
    name,
    ...shares.map((share) => (constant ? '-' : percent(share))),
    constant ? 'constant' : !ok ? 'FAILS' : column.toldByRowNumbers ? 'ok, but follows time' : 'ok',
  ];
}

/** A group's heading stands over its first column, and may run on over the others. */
function gameTable(rows: string[][]): string[] {
  let next = 0;
  const groups = GAME_HEADINGS.map(([group, headings]) => {
    const first = next;
    next += headings.length;
    return [group, ...aligned([headings, ...rows.map((row) => row.slice(first, next))])];
  });
  return aligned(groups[0]!.map((_, line) => groups.map((lines) => lines[line]!)));
}

export function auditReport(result: AuditResult): string[] {
  const { ok, target, runId, alpha, rows, added, columns, leaks } = result;
  return [
    `${target} (run ${runId}) ${ok ? 'hides its frequencies as promised' : 'does NOT hide its frequencies as promised'}.`,
    ...failureLines(result),
    ...historyLines(result),
    ...indent(
      aligned([
        ['Rows', rowCounts(rows)],
        ['Added', addedByReason(added)],
      ]),
    ),
    '',
    ...gameTable(columns.map((column) => gameRow(column, alpha))),
    '',
    ...GAME_NOTES,
    '',
    'The provider still learns:',
    ...leaks.map((leak) => `  - ${leak}`),
  ];
}
