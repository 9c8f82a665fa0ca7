// Draws docs/refinement.svg from a real run: npx tsx dev/refinement-picture.ts
import { writeFileSync } from 'node:fs';
import path from 'node:path';
import { type Html, markup } from '../src/cli/pages/html.js';
import { DIAGRAM_STYLE, schemaDiagram } from '../src/cli/pages/schema-diagram.js';
import { discover, encrypt, keygen } from '../src/index.js';
import { startServer } from './postgres-server.js';
import { withClient } from './tables/load.js';

const SALES = `
  SELECT setseed(0.3);
  CREATE TABLE sales AS
  SELECT line AS sale_id, 1 + floor(random() * 9)::int AS qty, 100 + shop AS shop_id,
         (ARRAY['Quay', 'Mill', 'Park', 'Hill'])[1 + shop % 4] || ' ' || 1 + shop / 4 AS shop_name,
         10 + shop % 3 AS town_id, (ARRAY['Oslo', 'Turin', 'Lyon'])[1 + shop % 3] AS town,
         500 + item AS item_id, (ARRAY['Lamp', 'Rug', 'Mug', 'Desk', 'Vase'])[1 + item % 5] || ' ' || chr(65 + item / 5) AS item_name,
         (4.5 + item * 7 % 11 * 3)::numeric(5,2) AS price,
         1 + item % 4 AS brand_id, (ARRAY['Alder', 'Birch', 'Cedar', 'Elm'])[1 + item % 4] AS brand
  FROM (SELECT line, floor(random() * 12)::int AS shop, floor(random() * 40)::int AS item FROM generate_series(1, 2000) line) drawn`;

const [WIDTH, MARGIN, ROW, SHOWN_ROWS] = [920, 20, 20, 4];
const GRID_HEIGHT = ROW * (SHOWN_ROWS + 1);

function grid(top: number, kind: string, columns: string[], rows: unknown[][]): Html {
  const step = (WIDTH - 2 * MARGIN) / columns.length;
  const lines = [columns, ...rows].map((cells, line) => {
    const spans = cells.map((cell, at) => markup`<tspan x="${MARGIN + 7 + at * step}">${String(cell)}</tspan>`);
    return markup`<text class="${line === 0 ? 'names' : kind}" y="${top + 14 + ROW * line}">${spans}</text>\n`;
  });
  const frame = markup`x="${MARGIN}" y="${top}" width="${WIDTH - 2 * MARGIN}" rx="4"`;
  return markup`<rect class="frame" ${frame} height="${GRID_HEIGHT + 2}"/><rect fill="#525d6e" ${frame} height="${ROW}"/>\n${lines}`;
}

function caption(y: number, words: string, command = ''): Html {
  return markup`<text class="step" x="${MARGIN}" y="${y}">${words}</text><text class="command" x="${WIDTH - MARGIN}" y="${y}">${command}</text>\n`;
}

async function firstRows(url: string, text: string): Promise<unknown[][]> {
  const query = { text: `${text} LIMIT ${SHOWN_ROWS}`, rowMode: 'array' } as const;
  return (await withClient(url, (client) => client.query<unknown[]>(query))).rows;
}

const server = await startServer();
try {
  const url = server.url();
  await withClient(url, (client) => client.query(SALES));
  const { keyFile } = keygen({ keyFile: path.join(server.directory, 'f2.key') });
  await encrypt({ source: url, table: 'sales', keyFile });
  const { columns, normalization } = await discover({ db: url, table: 'f2_encrypted.sales', normalize: true });
  const starts = columns.map((column) => `left(encode(${column}, 'hex'), 8) || '…'`);
  const { svg, width, height } = schemaDiagram(normalization!.suggested);
  const total = 345 + height + MARGIN;
  const picture = markup`<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${total}" width="${WIDTH}" height="${total}">
<style>text { font: 12px ui-monospace, 'DejaVu Sans Mono', Menlo, Consolas, monospace; fill: #1c2430; } .names { fill: #fff; }
.frame { fill: none; stroke: #b9c2d0; } .cipher { fill: #6b7686; } .step { font: 600 15px system-ui, sans-serif; }
.command { fill: #2563b8; text-anchor: end; }${DIAGRAM_STYLE}</style>
<rect width="100%" height="100%" rx="8" fill="#fff"/>
${caption(30, '1. The owner has one wide table')}${grid(42, 'plain', columns, await firstRows(url, 'SELECT * FROM sales'))}
${caption(180, '2. The provider gets only ciphertext', 'f2-pg encrypt sales')}${grid(192, 'cipher', columns, await firstRows(url, `SELECT ${starts.join()} FROM f2_encrypted.sales`))}
${caption(330, '3. With no key, it sends back a clean schema', 'f2-pg discover f2_encrypted.sales --normalize')}<g transform="translate(${(WIDTH - width) / 2} 345)">${svg}</g>
</svg>
`;
  writeFileSync(new URL('../docs/refinement.svg', import.meta.url), picture.text);
} finally {
  await server.stop();
}
