import { pipeline } from 'node:stream/promises';
import pg from 'pg';
import { from as copyFrom } from 'pg-copy-streams';

export interface GeneratedTable {
  /** Column definitions, in SQL. */
  columns: string;
  primaryKey?: string;
  rows(count: number): Iterable<(string | number)[]>;
}

export async function withClient<T>(url: string, work: (client: pg.Client) => Promise<T>): Promise<T> {
  const client = new pg.Client(url);
  await client.connect();
  try {
    return await work(client);
  } finally {
    await client.end();
  }
}

function* inChunks(rows: Iterable<(string | number)[]>): Generator<string> {
  let chunk = '';
  for (const row of rows) {
    chunk += `${row.join('\t')}\n`;
    if (chunk.length < 100_000) continue;
    yield chunk;
    chunk = '';
  }
  yield chunk;
}

export function loadTable(url: string, name: string, table: GeneratedTable, count: number): Promise<void> {
  return withClient(url, async (client) => {
    await client.query(`BEGIN; CREATE TABLE ${name} (${table.columns})`);
    await pipeline(inChunks(table.rows(count)), client.query(copyFrom(`COPY ${name} FROM STDIN (FREEZE)`)));
    if (table.primaryKey) await client.query(`ALTER TABLE ${name} ADD PRIMARY KEY (${table.primaryKey})`);
    await client.query(`COMMIT; ANALYZE ${name}`);
  });
}
