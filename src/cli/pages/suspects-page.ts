import type { LazyCleanResult } from '../../api/commands/clean.js';
import { formatCount } from '../../core/limits.js';
import type { CheckedRule, Suspect } from '../../work/clean/result.js';
import { cellsText, cleanSummary, DROPPED, leftAloneText, shortened } from '../reports/clean.js';
import { counted, fdText, setText } from '../text.js';
import { htmlDocument } from './document.js';
import { Html, markup } from './html.js';

/** A browser is slow with many more rows than these. */
const MOST_SUSPECTS = 20_000;
const MOST_DROPPED = 2000;
const LONGEST_VALUE = 400;

const STYLE = new Html(`
nav { display: flex; flex-wrap: wrap; gap: 6px; margin: 12px 0; }
nav a { border: 1px solid #dfe3ea; border-radius: 6px; padding: 3px 10px; color: inherit; text-decoration: none; }
h2 { overflow-wrap: anywhere; border-top: 2px solid #dfe3ea; padding-top: 14px; } h2 small { font-weight: 400; color: #525d6e; }
summary { cursor: pointer; margin: 8px 0 4px; overflow-wrap: anywhere; }
table.cells { width: 100%; min-width: 720px; table-layout: fixed; }
.cells th, .cells td, .dropped td:last-child, .dropped th:last-child { text-align: left; vertical-align: top; overflow-wrap: anywhere; }
.cells td { font-size: 13px; } .value { font-family: ui-monospace, monospace; white-space: pre-wrap; }
del, ins { text-decoration: none; border-radius: 2px; } del { background: #ffd7d3; } ins { background: #c9f0d3; }`);

/** A value, with the part in which it differs from the other marked. */
function marked(value: string | null, other: string | null, tag: 'del' | 'ins'): Html {
  if (value === null) return markup`<i>NULL</i>`;
  if (value === '') return markup`<i>empty</i>`;
  const ours = Array.from(shortened(value, LONGEST_VALUE));
  const theirs = Array.from(shortened(other ?? '', LONGEST_VALUE));
  const shared = Math.min(ours.length, theirs.length);
  let [start, end] = [0, 0];
  while (start < shared && ours[start] === theirs[start]) start++;
  while (start + end < shared && ours.at(-1 - end) === theirs.at(-1 - end)) end++;
  const part = (from: number, to?: number): string => ours.slice(from, to).join('');
  return markup`${part(0, start)}<${tag}>${part(start, ours.length - end)}</${tag}>${part(ours.length - end)}`;
}

function suspectRow({ key, value, likely, rules: [first, ...others], given }: Suspect): Html {
  const agreeing = others.map(({ lhs, support, rows }) => `${setText(lhs)}: ${support} of ${rows}`).join('\n');
  const more =
    others.length > 0 ? markup` <abbr class="note" title="${agreeing}">+${counted(others.length, 'rule')}</abbr>` : '';
  return markup`<tr><td>${shortened(cellsText(key), LONGEST_VALUE)}</td><td class="value">${marked(value, likely, 'del')}</td><td class="value">${marked(likely, value, 'ins')}</td><td>${cellsText(given)}</td><td>${formatCount(first!.support)} of ${formatCount(first!.rows)}${more}</td></tr>
`;
}

function ruleFigures({ strength, violations, rows }: CheckedRule): string {
  return `strength ${strength.toFixed(2)}, broken by ${formatCount(violations)} of ${counted(rows, 'row')}`;
}

function ruleSection(rule: CheckedRule, suspects: Suspect[]): Html {
  return markup`<details open><summary><b>${fdText(rule)}</b> <span class="note">${counted(suspects.length, 'cell')}; ${ruleFigures(rule)}</span></summary>
<div class="scroll"><table class="cells"><tr><th style="width:14%">row</th><th>value</th><th>likely value</th><th style="width:24%">among the rows with</th><th style="width:15%">support</th></tr>
${suspects.map(suspectRow)}</table></div></details>`;
}

/** `shown` are the column's suspects, or the first of them. Each is listed under its most telling rule. */
function columnSection(
  column: LazyCleanResult['columns'][number],
  at: number,
  rules: CheckedRule[],
  shown: Suspect[],
): Html {
  const idOf = ({ lhs }: { lhs: string[] }): string => JSON.stringify(lhs);
  const byRule = new Map(rules.map((rule) => [idOf(rule), { rule, suspects: [] as Suspect[] }]));
  for (const suspect of shown) byRule.get(idOf(suspect.rules[0]!))!.suspects.push(suspect);
  const sections = [...byRule.values()]
    .filter(({ suspects }) => suspects.length > 0)
    .sort((a, b) => b.suspects.length - a.suspects.length)
    .map(({ rule, suspects }) => ruleSection(rule, suspects));
  const rest = column.suspects - shown.length;
  return markup`<h2 id="column-${at}">${column.name} <small>${counted(column.suspects, 'suspect cell')}</small></h2>
${sections}${rest > 0 ? markup`<p class="note">${formatCount(rest)} more are in --into and --json.</p>` : ''}`;
}

function droppedSection(rules: CheckedRule[]): Html | '' {
  const rows = rules.flatMap(({ verdict, ...rule }) =>
    verdict === 'kept'
      ? []
      : markup`<tr><td>${fdText(rule)}</td><td>${rule.claimed?.toFixed(2) ?? ''}</td><td>${rule.strength.toFixed(2)}</td><td>${DROPPED[verdict]}</td></tr>`,
  );
  if (rows.length === 0) return '';
  return markup`<h2>Dropped rules</h2><details><summary>${counted(rows.length, 'claimed rule')} did not vote</summary>
<div class="scroll"><table class="dropped"><tr><th>rule</th><th>claimed</th><th>measured</th><th>it</th></tr>${rows.slice(0, MOST_DROPPED)}</table></div></details>`;
}

export function suspectsPage(result: LazyCleanResult): Html {
  const columns = result.columns.filter(({ suspects }) => suspects > 0);
  const shown = new Map(columns.map(({ name }) => [name, [] as Suspect[]]));
  for (const suspect of result.suspects) {
    const ofColumn = shown.get(suspect.column)!;
    if (ofColumn.length < MOST_SUSPECTS / columns.length) ofColumn.push(suspect);
  }
  const links = columns.map(
    ({ name, suspects }, at) => markup`<a href="#column-${at}">${name} <b>${formatCount(suspects)}</b></a>`,
  );
  const sections = columns.map((column, at) =>
    columnSection(
      column,
      at,
      result.rules.filter(({ rhs }) => rhs === column.name),
      shown.get(column.name)!,
    ),
  );
  const body = markup`<p><b>${cleanSummary(result)}</b> ${leftAloneText(result).join(' ')}</p>
<p class="note">This page holds plaintext: keep it from the provider. Nothing has been changed. Each cell is listed under the rule that tells most against it.</p>
<nav>${links}</nav>
${sections}
${droppedSection(result.rules)}`;
  return htmlDocument(`Suspect cells in ${result.table}`, STYLE, body);
}
