import type { Suggestion } from '../../work/discover/suggest/suggest.js';
import type { NearFd } from '../../work/discover/near-fds.js';
import { NEAR_NOTE, nearHint, suggestionSummary } from '../reports/discover.js';
import { counted } from '../text.js';
import { htmlDocument } from './document.js';
import { type Html, markup } from './html.js';
import { DIAGRAM_STYLE, schemaDiagram } from './schema-diagram.js';

const STYLE = markup`${DIAGRAM_STYLE}
.reasons td { text-align: left; vertical-align: top; } .reasons td:first-child { font: 600 13px/1.55 ui-monospace, monospace; }
.rule { display: inline-block; margin-right: 14px; font-size: 13px; }
pre { font: 12px/1.5 ui-monospace, monospace; border: 1px solid #dfe3ea; border-radius: 6px; padding: 10px; overflow-x: auto; }`;

function splitSections({ relations, repairFirst = [], ddl }: Suggestion): Html {
  const reasons = relations.flatMap(({ name, reason }) =>
    reason === undefined ? [] : [markup`<tr><td>${name}</td><td>${reason}</td></tr>`],
  );
  return markup`<h2>Why each table is split off</h2>
<div class="scroll"><table class="reasons">${reasons}</table></div>
<h2>Making the tables</h2>
<p class="note">The owner ${repairFirst.length > 0 ? 'repairs the rules that the script names, syncs, asks for a new suggestion, and checks that' : 'checks the suggestion'} with f2-pg verify --claims, and then runs the script on the plaintext table.</p>
<pre>${ddl}</pre>`;
}

function nearSection(nearFds: NearFd[]): Html {
  const byLhs = new Map<string, Html[]>();
  for (const { lhs, rhs, strength } of nearFds) {
    const rules = byLhs.get(lhs.join(', ')) ?? [];
    rules.push(markup`<span class="rule">${rhs} <b>${strength.toFixed(2)}</b></span> `);
    byLhs.set(lhs.join(', '), rules);
  }
  const rows = Array.from(byLhs, ([lhs, rules]) => markup`<tr><td>${lhs}&nbsp;→</td><td>${rules}</td></tr>`);
  return markup`<h2>${counted(nearFds.length, 'near FD')}</h2>
<p class="note">${NEAR_NOTE}</p>
<div class="scroll"><table class="reasons">${rows}</table></div>`;
}

export function suggestionPage(table: string, suggested: Suggestion, nearFds?: NearFd[]): Html {
  const body = markup`<p><b class="holds">${suggestionSummary(suggested)}</b> ${nearHint(suggested) ?? ''}</p>
<p class="note">Drawn from the FDs, the keys, and the columns' names and order. PK marks a table's key, and an arrow leads from a foreign key (FK) to the key that it holds. This page holds no value.</p>
<div class="scroll">${schemaDiagram(suggested).svg}</div>
${nearFds ? nearSection(nearFds) : ''}
${suggested.relations.length > 1 ? splitSections(suggested) : ''}`;
  return htmlDocument(`Suggested schema for ${table}`, STYLE, body);
}
