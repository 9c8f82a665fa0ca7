import type { Schema, SuggestedForeignKey, SuggestedRelation } from '../../work/discover/suggest/migration.js';
import { Html, markup } from './html.js';

const ROW = 19;
const HEAD = 26;
const PADDING = 10;
/** The room for a column's marks, PK and FK. */
const MARKS = 40;
const GAP = { across: 56, down: 18 };
/** Between two layers, each reference has a lane of its own to go up or down in. */
const LANE = 9;
/** A little more than a letter of any common monospace font, at the size below. */
const LETTER = 7.5;

export const DIAGRAM_STYLE = new Html(`
.schema text { font: 12px ui-monospace, 'DejaVu Sans Mono', Menlo, Consolas, monospace; fill: #1c2430; white-space: pre; }
.schema .box { fill: #fff; stroke: #b9c2d0; } .schema .head, .schema marker { fill: #2563b8; } .schema .keyed { fill: #eaf1fb; }
.schema .title { fill: #fff; font-weight: 600; } .schema .key { font-weight: 600; }
.schema .mark { font-size: 9px; font-weight: 600; fill: #2563b8; } .schema .foreign { fill: #a85a10; }
.schema .reference { fill: none; stroke: #2563b8; stroke-width: 1.4; stroke-linejoin: round; }`);

interface Box {
  relation: SuggestedRelation;
  /** The key's columns first. */
  columns: string[];
  depth: number;
  width: number;
  height: number;
  x: number;
  y: number;
}

/** East Asian letters and emoji take two cells. */
function textWidth(text: string): number {
  return LETTER * Array.from(text).reduce((cells, letter) => cells + (letter >= '\u1100' ? 2 : 1), 0);
}

const rowMiddle = (box: Box, column: string): number => box.y + HEAD + ROW * (box.columns.indexOf(column) + 0.5);

/** Each relation stands one layer to the right of the one that refers to it, in the order of its columns. */
function layOut({ relations, foreignKeys }: Schema): Map<string, Box> {
  const boxes = new Map<string, Box>();
  const bottoms: number[] = [];
  const place = (name: string, depth: number, top: number): void => {
    const relation = relations.find((each) => each.name === name)!;
    const columns = [...new Set([...relation.key, ...relation.columns])];
    const width = 2 * PADDING + Math.max(textWidth(name), ...columns.map((column) => MARKS + textWidth(column)));
    const height = HEAD + ROW * columns.length + 4;
    const box = { relation, columns, depth, width, height, x: 0, y: Math.max(top, bottoms[depth] ?? 1) };
    boxes.set(name, box);
    bottoms[depth] = box.y + height + GAP.down;
    const outgoing = foreignKeys.filter((foreignKey) => foreignKey.relation === name);
    outgoing.sort((a, b) => rowMiddle(box, a.columns.at(-1)!) - rowMiddle(box, b.columns.at(-1)!));
    for (const { references } of outgoing) place(references, depth + 1, box.y);
  };
  place(relations[0]!.name, 0, 1);
  for (let depth = 0, x = 1; depth < bottoms.length; depth++) {
    const layer = [...boxes.values()].filter((box) => box.depth === depth);
    const width = Math.max(...layer.map((box) => box.width));
    for (const box of layer) Object.assign(box, { x, width });
    x += width + GAP.across + LANE * [...boxes.values()].filter((box) => box.depth === depth + 1).length;
  }
  return boxes;
}

function drawBox(box: Box, foreign: string[]): Html {
  const { relation, columns, x, y, width, height } = box;
  const rows = columns.map((column) => {
    const baseline = rowMiddle(box, column) + 4;
    const isKey = relation.key.includes(column);
    const marks = [
      isKey && markup`<text class="mark" x="${x + PADDING}" y="${baseline}">PK</text>`,
      foreign.includes(column) && markup`<text class="mark foreign" x="${x + PADDING + 17}" y="${baseline}">FK</text>`,
    ].filter((mark) => mark !== false);
    return markup`${marks}<text class="${isKey ? 'key' : ''}" x="${x + PADDING + MARKS}" y="${baseline}">${column}</text>`;
  });
  return markup`<g><rect class="box" x="${x}" y="${y}" width="${width}" height="${height}" rx="4"/>
<rect class="head" x="${x}" y="${y}" width="${width}" height="${HEAD}" rx="4"/>
<rect class="keyed" x="${x + 1}" y="${y + HEAD}" width="${width - 2}" height="${ROW * relation.key.length}"/>
<text class="title" x="${x + PADDING}" y="${y + 17}">${relation.name}</text>${rows}</g>
`;
}

/** The lines from the columns of one foreign key meet in its lane. The order of the lanes keeps them from crossing. */
function drawReferences(foreignKeys: SuggestedForeignKey[], boxes: Map<string, Box>): Html[] {
  const references = foreignKeys.map(({ relation, columns, references }) => {
    const [from, to] = [boxes.get(relation)!, boxes.get(references)!];
    const starts = columns.map((column) => rowMiddle(from, column));
    const end = to.y + HEAD + (ROW * columns.length) / 2;
    return { from, to, starts, end, order: end < starts[0]! ? end : Number.MAX_SAFE_INTEGER - end };
  });
  return references.flatMap(({ from, to, starts, end, order }) => {
    const lane = references.filter((other) => other.to.depth === to.depth && other.order < order).length;
    const left = from.x + from.width;
    return starts.map(
      (start) =>
        markup`<path class="reference" marker-end="url(#arrow)" d="M${left} ${start}H${left + GAP.across / 2 + LANE * lane}V${end}H${to.x - 1}"/>`,
    );
  });
}

export function schemaDiagram(schema: Schema): { svg: Html; width: number; height: number } {
  const { relations, foreignKeys } = schema;
  const boxes = layOut(schema);
  const width = Math.ceil(Math.max(...Array.from(boxes.values(), (box) => box.x + box.width))) + 1;
  const height = Math.max(...Array.from(boxes.values(), (box) => box.y + box.height)) + 1;
  const foreignIn = (name: string): string[] =>
    foreignKeys.flatMap(({ relation, columns }) => (relation === name ? columns : []));
  const svg = markup`<svg class="schema" width="${width}" height="${height}" viewBox="0 0 ${width} ${height}" role="img" aria-label="The suggested tables, with their keys and references">
<marker id="arrow" viewBox="0 0 8 8" refX="7" refY="4" markerWidth="6" markerHeight="6"><path d="M0 0L8 4L0 8Z"/></marker>
${relations.map(({ name }) => drawBox(boxes.get(name)!, foreignIn(name)))}${drawReferences(foreignKeys, boxes)}
</svg>`;
  return { svg, width, height };
}
