// The main jobs from end to end, through the real command line, on a server that is gone afterwards.
import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import path from 'node:path';
import { fileURLToPath } from 'node:url';
import { isDeepStrictEqual } from 'node:util';
import type { DiscoverResult } from '../src/index.js';
import { startServer } from './postgres-server.js';
import { countWrongCells, deliveries } from './tables/deliveries.js';
import { LIBRARY, LIBRARY_CONTENTS } from './tables/library.js';
import { loadTable, withClient } from './tables/load.js';
import { orders } from './tables/orders.js';

const ROWS = 100_000;
const [DELIVERIES, WRONG_PER_THOUSAND] = [2000, 10];
/** Of the lines that clean prints. */
const FIRST_LINES = 18;
const CLI = fileURLToPath(new URL('../dist/cli/main.js', import.meta.url));

function heading(text: string): void {
  console.log(`\n== ${text}`);
}

async function query(url: string, text: string): Promise<Record<string, string>[]> {
  return (await withClient(url, (client) => client.query<Record<string, string>>(text))).rows;
}

process.on('SIGINT', () => process.exit(130));
heading(`Starting PostgreSQL, and filling orders with ${ROWS.toLocaleString('en-US')} rows`);
const server = await startServer();
try {
  const [owner, provider] = [server.url('owner'), server.url('provider')];
  for (const database of ['owner', 'provider', 'library', 'rebuilt'])
    await query(server.url(), `CREATE DATABASE ${database}`);
  await loadTable(owner, 'orders', orders, ROWS);
  const env = {
    PGHOST: '127.0.0.1',
    PGPORT: String(server.port),
    PGUSER: 'postgres',
    PGDATABASE: 'owner',
    HOME: server.directory,
  };
  const f2 = (...args: string[]): string => {
    console.log(`$ f2-pg ${args.map((arg) => (arg.includes(' ') ? `'${arg}'` : arg)).join(' ')}`);
    return execFileSync(process.execPath, [CLI, ...args], { cwd: server.directory, env, encoding: 'utf8' }).trimEnd();
  };
  const columns = ['o_orderkey', 'o_orderstatus', 'o_orderpriority', 'o_shippriority'];
  console.table(await query(owner, `SELECT ${columns.join()} FROM orders LIMIT 4`));

  heading('The owner encrypts it into the provider database');
  console.log(f2('keygen'));
  console.log(f2('encrypt', 'orders', '--index', 'o_orderkey', '--target', provider));

  heading('What the provider holds (the first bytes of each cell; only the constant column repeats here)');
  const shortened = columns.map((column) => `left(encode(${column}, 'hex'), 12) AS ${column}`);
  console.table(await query(provider, `SELECT ${shortened.join()} FROM f2_encrypted.orders LIMIT 4`));

  heading('Each side discovers the FDs; the provider has no key');
  const plain = JSON.parse(f2('discover', 'orders', '--json', '--quiet')) as DiscoverResult;
  const encrypted = JSON.parse(
    f2('discover', 'f2_encrypted.orders', '--db', provider, '--json', '--quiet'),
  ) as DiscoverResult;
  if (!isDeepStrictEqual([plain.fds, plain.keys], [encrypted.fds, encrypted.keys])) throw new Error('The FDs differ.');
  console.log(`Both find the same ${plain.fds.length} minimal FDs and ${plain.keys.length} keys, such as:`);
  for (const { lhs, rhs } of [plain.fds[0]!, ...plain.fds.slice(-2)]) console.log(`  {${lhs.join(', ')}} -> ${rhs}`);

  heading('The owner looks up one order, without restoring the rest');
  const lookup = `SELECT ${columns.join(', ')} FROM orders WHERE o_orderkey = 3`;
  console.log(f2('query', lookup, '--target', provider));

  heading('The owner decrypts it, and compares');
  console.log(f2('decrypt', 'orders', '--target', provider, '--into', 'orders_back'));
  const differing = await query(
    owner,
    '(TABLE orders EXCEPT ALL TABLE orders_back) UNION ALL (TABLE orders_back EXCEPT ALL TABLE orders)',
  );
  if (differing.length > 0) throw new Error(`${differing.length} rows differ.`);
  console.log('orders_back has exactly the rows of orders.');

  heading(`Dirty data: about ${WRONG_PER_THOUSAND / 10}% of the shops' and products' cells in deliveries are wrong`);
  await loadTable(owner, 'deliveries', deliveries(WRONG_PER_THOUSAND), DELIVERIES);
  await loadTable(owner, 'truth', deliveries(0), DELIVERIES);
  const wrongBefore = await countWrongCells(owner);
  f2('encrypt', 'deliveries', '--near-fds', '--target', provider, '--quiet');
  const claims = f2('discover', 'f2_encrypted.deliveries', '--db', provider, '--near', '--json', '--quiet');
  const { nearFds = [] } = JSON.parse(claims) as DiscoverResult;
  console.log(`The provider finds ${nearFds.length} rules that nearly hold, and sends them as claims.json, such as:`);
  for (const { lhs, rhs, strength } of nearFds.slice(0, 2))
    console.log(`  ${strength.toFixed(2)}  {${lhs.join(', ')}} -> ${rhs}`);
  writeFileSync(path.join(server.directory, 'claims.json'), claims);

  heading('The owner checks the rules on the plaintext, and repairs by them');
  const report = f2('clean', 'deliveries', '--claims', 'claims.json', '--sql', 'repairs.sql', '--quiet');
  console.log([...report.split('\n').slice(0, FIRST_LINES), '  ...'].join('\n'));
  await withClient(owner, (client) => client.query(readFileSync(path.join(server.directory, 'repairs.sql'), 'utf8')));
  const wrongAfter = await countWrongCells(owner);
  if (wrongAfter >= wrongBefore) throw new Error('The repairs did not help.');
  console.log(`Wrong cells: ${wrongBefore} before repairs.sql was run, and ${wrongAfter} after.`);

  heading('A small related database goes out, in one commit');
  const [library, rebuilt] = [server.url('library'), server.url('rebuilt')];
  await query(library, LIBRARY);
  const store = ['--target', provider, '--target-schema', 'f2_library'];
  const wholeDatabase = ['--all-schemas', ...store];
  console.log(f2('encrypt', ...wholeDatabase, '--source', 'dbname=library'));

  heading('The key and the provider rebuild it in an empty database');
  console.log(f2('decrypt', ...wholeDatabase, '--source', 'dbname=rebuilt', '--restore'));
  const contents = await query(rebuilt, LIBRARY_CONTENTS);
  if (!isDeepStrictEqual(contents, await query(library, LIBRARY_CONTENTS))) throw new Error('The databases differ.');
  const counts = [...new Set(contents.map(({ kind }) => kind!))].map(
    (kind) => `${contents.filter((line) => line.kind === kind).length.toLocaleString('en-US')} ${kind}`,
  );
  console.log(`Both databases have the same ${counts.join(', ')}.`);

  heading('A mistake: most loans are deleted, and the next sync stores that');
  await query(library, 'DELETE FROM loans WHERE book > 3');
  const atLibrary = [...store, '--source', 'dbname=library', '--quiet'];
  console.log(f2('sync', '--all-schemas', ...atLibrary));
  console.log(f2('versions', ...atLibrary));

  heading('The way back: the table as it was in version 1');
  await query(library, 'DROP TABLE loans');
  console.log(f2('decrypt', 'loans', '--restore', '--as-of', '1', ...atLibrary));
  if (!isDeepStrictEqual(contents, await query(library, LIBRARY_CONTENTS))) throw new Error('The library differs.');
  console.log('The library has the rows, constraints and indexes that it had before the mistake.');
} finally {
  await server.stop();
}
heading('The server and its files are removed');
