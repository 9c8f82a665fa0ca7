import type { LazyCleanResult } from '../../api/commands/clean.js';
import { formatCount } from '../../core/limits.js';
import type { Cells, CheckedRule, Suspect } from '../../work/clean/result.js';
import { aligned, counted, indent, setText, shellWord } from '../text.js';

/** Why a rule is dropped. */
export const DROPPED: Record<Exclude<CheckedRule['verdict'], 'kept'>, string> = {
  weak: 'does not nearly hold',
  overstated: 'is much weaker than claimed',
  chance: 'holds by chance',
  scarce: 'rests on too few rows',
  redundant: 'only says that its column is nearly constant',
  unchangeable: 'would change a key or a generated column',
};

const SHOWN = 20;
const LONGEST_SHOWN = 40;
/** The characters shown before a difference. */
const CONTEXT = 12;

export function shortened(text: string, length: number): string {
  return text.length <= length ? text : `${text.slice(0, length - 1).replace(/[\ud800-\udbff]$/, '')}…`;
}

const quoted = (value: string | null): string =>
  value === null ? 'NULL' : JSON.stringify(shortened(value, LONGEST_SHOWN));

export function cellsText(cells: Cells): string {
  return Object.entries(cells)
    .map(([name, value]) => `${name} = ${quoted(value)}`)
    .join(', ');
}

export function cleanSummary({ table, rows, rules, columns }: LazyCleanResult): string {
  const suspects = columns.reduce((sum, column) => sum + column.suspects, 0);
  const kept = rules.filter(({ verdict }) => verdict === 'kept').length;
  const found = `${table} has ${counted(rows, 'row')} and ${counted(suspects, 'suspect cell')}`;
  return `${found}. Claimed rules: ${formatCount(rules.length)}, of which ${formatCount(kept)} kept.`;
}

export function leftAloneText({ leftAlone }: LazyCleanResult): string[] {
  if (leftAlone === 0) return [];
  return [`Left alone: ${counted(leftAlone, 'cell')} outside a majority, on evidence too weak for a repair.`];
}

function droppedLines(rules: CheckedRule[]): string[] {
  return Object.entries(DROPPED).flatMap(([verdict, reason]) => {
    const count = rules.filter((rule) => rule.verdict === verdict).length;
    return count === 0
      ? []
      : [`Dropped: ${counted(count, 'rule')}, ${count === 1 ? 'which' : 'each of which'} ${reason}.`];
  });
}

/** Two long values would look the same if both were cut before they differ. */
function fromDifference(value: string | null, likely: string): (string | null)[] {
  let same = 0;
  while (value !== null && same < value.length && value[same] === likely[same]) same++;
  if (value === null || same < LONGEST_SHOWN - CONTEXT || Math.max(value.length, likely.length) <= LONGEST_SHOWN)
    return [value, likely];
  return [value, likely].map((text) => `…${text.slice(same - CONTEXT).replace(/^[\udc00-\udfff]/, '')}`);
}

function suspectRow({ key, column, value, likely, rules }: Suspect): string[] {
  const { lhs, support, rows } = rules[0]!;
  const more = rules.length > 1 ? `, and ${counted(rules.length - 1, 'more rule')}` : '';
  const because = `${formatCount(support)} of ${formatCount(rows)} by ${setText(lhs)}${more}`;
  return [shortened(cellsText(key), 2 * LONGEST_SHOWN), column, ...fromDifference(value, likely).map(quoted), because];
}

function suspectLines({ suspects, columns }: LazyCleanResult): string[] {
  const shown: string[][] = [];
  for (const suspect of suspects) if (shown.push(suspectRow(suspect)) === SHOWN) break;
  if (shown.length === 0) return [];
  const more = columns.reduce((sum, column) => sum + column.suspects, 0) - shown.length;
  const counts = columns.flatMap(({ name, suspects: count }) => (count > 0 ? [[name, formatCount(count)]] : []));
  return [
    '',
    ...indent(aligned([['column', 'suspects'], ...counts])),
    '',
    ...indent(aligned([['row', 'column', 'value', 'likely', 'support'], ...shown])),
    ...(more > 0 ? [`  and ${formatCount(more)} more (see --html, --into or --json)`] : []),
    '',
  ];
}

export function cleanReport(result: LazyCleanResult): string[] {
  const { rules, columns, sql, into } = result;
  const hasSuspects = columns.some(({ suspects }) => suspects > 0);
  const repairs =
    sql === undefined
      ? 'Nothing was changed. --sql FILE writes the repairs as UPDATEs.'
      : `Nothing was changed. Read the repairs, and then run them: psql -v ON_ERROR_STOP=1 -f ${shellWord(sql)}`;
  return [
    cleanSummary(result),
    ...indent([...droppedLines(rules), ...leftAloneText(result)]),
    ...suspectLines(result),
    ...(into === undefined ? [] : [`The suspects are listed in ${into}.`]),
    ...(hasSuspects ? [repairs] : []),
  ];
}
