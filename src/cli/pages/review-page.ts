import type { AddedCounts, AuditResult, PlanResult, Review } from '../../index.js';
import { formatCount } from '../../core/limits.js';
import { failureLines, GAME_HEADINGS, GAME_NOTES, gameRow, historyLines } from '../reports/audit.js';
import { REASON_NAMES, rowCounts } from '../reports/counts.js';
import { counted, fdText, firstFew, percent, setText } from '../text.js';
import { htmlDocument, writeDocument } from './document.js';
import { frequencyChart } from './frequency-chart.js';
import { Html, markup } from './html.js';

const LISTED = 2000;

const STYLE = new Html(`
.warns { color: #8a5200; font-weight: 600; }
.bar { width: 40%; } .bar div { height: 12px; background: #2563b8; }
.columns { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(100%, 480px), 1fr)); gap: 12px; }
.column { border: 1px solid #dfe3ea; border-radius: 6px; padding: 10px; break-inside: avoid; }
.pair { display: grid; grid-template-columns: 1fr 1fr; gap: 8px; } figure { margin: 0; }
svg text { font-size: 9px; fill: #525d6e; } .grid { stroke: #e7eaf0; } .before { fill: #d9822b; } .after { fill: #2563b8; }
.sets { font: 13px/1.5 ui-monospace, monospace; columns: 480px; padding-left: 18px; overflow-wrap: anywhere; }`);

function gameSection({ columns, alpha }: AuditResult): Html {
  const rows = columns.map(
    (column) =>
      markup`<tr class="${!column.ok ? 'fails' : column.toldByRowNumbers ? 'warns' : ''}">${gameRow(column, alpha).map((cell) => markup`<td>${cell}</td>`)}</tr>`,
  );
  return markup`<h2>The attack by frequency, pattern and row number</h2>
<p class="note">${GAME_NOTES.join(' ')}</p>
<div class="scroll"><table><tr>${GAME_HEADINGS.map(([group, headings]) => markup`<th colspan="${headings.length}">${group}</th>`)}</tr>
<tr>${GAME_HEADINGS.flatMap(([, headings]) => headings).map((heading) => markup`<th>${heading}</th>`)}</tr>${rows}</table></div>`;
}

function frequencySection({ frequencies }: Review): Html {
  const columns = frequencies.map(({ column, before, after }) => {
    const charts = [frequencyChart(before, 'before', [before, after]), frequencyChart(after, 'after', [before, after])];
    return markup`<section class="column"><h3>${column}</h3><div class="pair">${charts}</div></section>`;
  });
  return markup`<h2>Frequencies</h2>
<p class="note">How often each value occurs (up), from the commonest to the rarest (across). Both scales are logarithmic.</p>
<div class="columns">${columns}</div>`;
}

function addedSection(added: AddedCounts): Html {
  const largest = Math.max(1, ...Object.values(added));
  const rows = Object.entries(REASON_NAMES).map(([reason, name]) => {
    const count = added[reason as keyof AddedCounts];
    return markup`<tr><td>${name}</td><td>${formatCount(count)}</td><td class="bar"><div style="width:${((100 * count) / largest).toFixed(1)}%"></div></td></tr>`;
  });
  return markup`<h2>Added rows by reason</h2><table style="width:min(100%,640px)">${rows}</table>`;
}

function listSection(noun: string, lines: string[]): Html {
  return markup`<h2>${counted(lines.length, noun)}</h2><ul class="sets">${firstFew(lines, LISTED).map((line) => markup`<li>${line}</li>`)}</ul>`;
}

function page(result: PlanResult | AuditResult, review: Review): Html {
  const isAudit = 'ok' in result;
  const title = `${isAudit ? 'Audit of' : 'Plan for'} ${result.table}`;
  const verdict = isAudit
    ? markup`<b class="${result.ok ? 'holds' : 'fails'}">Frequencies are ${result.ok ? '' : 'NOT '}hidden as promised</b> at alpha ${percent(result.alpha)}. Run ${result.runId}.`
    : markup`What encrypting would give at alpha ${percent(result.settings.alpha)}.`;
  const history = isAudit ? historyLines(result) : [];
  const body = markup`<p>${verdict} Rows: ${rowCounts(result.rows)}.</p>
${isAudit && !result.ok ? markup`<p class="fails">${failureLines(result).join(' ')}</p>` : ''}
${history.length > 0 ? markup`<p class="warns">${history.join(' ')}</p>` : ''}
<p class="note">This page holds no value, but it shows the plaintext's frequencies: keep it from the provider.</p>
${isAudit ? gameSection(result) : ''}
${frequencySection(review)}
${addedSection(result.added)}
<h2>What the provider still learns</h2><ul>${review.leaks.map((leak) => markup`<li>${leak}</li>`)}</ul>
${listSection('MAS', review.mas.map(setText))}
${listSection('minimal key', review.keys.map(setText))}
${listSection('minimal FD', review.fds.map(fdText))}`;
  return htmlDocument(title, STYLE, body);
}

/** Writes the review page if one is asked for, and passes the result on. */
export function writePage<Result extends PlanResult | AuditResult>(file: string | undefined, result: Result): Result {
  if (file !== undefined && result.review) writeDocument(file, page(result, result.review));
  return result;
}
