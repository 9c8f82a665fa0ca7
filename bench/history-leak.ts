// What row numbers show after daily syncs, for docs/security.md. Run it with `npx tsx bench/history-leak.ts`.
import path from 'node:path';
import { startServer } from '../dev/postgres-server.js';
import { withClient } from '../dev/tables/load.js';
import { percent } from '../src/cli/text.js';
import { audit, encrypt, keygen, sync } from '../src/index.js';
import { printTable } from './print.js';

const [SYNCS, ROWS_A_DAY] = [18, 500];

const server = await startServer({ settings: { fsync: 'off' } });
try {
  const { keyFile } = keygen({ keyFile: path.join(server.directory, 'f2.key') });
  const visits = { source: server.url(), keyFile, table: 'visits' };
  const run = (text: string): Promise<unknown> => withClient(visits.source, (client) => client.query(text));
  const measure = async (when: string): Promise<string[]> => {
    const [, ...columns] = (await audit(visits)).columns;
    return [when, ...columns.flatMap((column) => [column.rowNumberRecovered, column.blindGuess].map(percent))];
  };

  await run('CREATE TABLE visits (id int, day date, ward int)');
  for (let day = 0; day <= SYNCS; day++) {
    await run(`INSERT INTO visits SELECT id, date '2025-03-01' + ${day}, abs(hashint4(id)) % 10
      FROM generate_series(${day * ROWS_A_DAY + 1}, ${(day + 1) * ROWS_A_DAY}) AS id`);
    await (day === 0 ? encrypt({ ...visits, split: 'all' }) : sync(visits));
  }
  const rows = [await measure(`after ${SYNCS} daily syncs`)];
  await sync({ ...visits, reshuffle: true });
  rows.push(await measure('after sync --reshuffle'));
  printTable('Guessed from row numbers', ['', 'day', 'blind', 'ward', 'blind'], rows);
} finally {
  await server.stop();
}
