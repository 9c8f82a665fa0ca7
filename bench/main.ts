import { createReadStream, readFileSync } from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { pipeline } from 'node:stream/promises';
import { Command, Option } from 'commander';
import { from as copyFrom } from 'pg-copy-streams';
import { startServer } from '../dev/postgres-server.js';
import { withClient } from '../dev/tables/load.js';
import { keygen } from '../src/index.js';
import { quoteName } from '../src/db/postgres/sql.js';
import { benchAddedRows } from './added-rows.js';
import { execute, hasPsql } from './baselines.js';
import { benchGrouping } from './grouping.js';
import { type Measurement, median, timeCommand } from './measure.js';
import { printTable } from './print.js';
import { benchTable, CASES } from './tables.js';
import { benchChanges } from './changes.js';
import { benchCleaning } from './cleaning.js';
import { benchCpu } from './cpu.js';
import { benchDatabase } from './database.js';
import { benchManyTables } from './many-tables.js';
import { benchQueries } from './queries.js';
import { benchResuming } from './resuming.js';
import { benchShards } from './shards.js';

const OTHER_PARTS = 'cpu changes resuming many-tables queries cleaning database shards added-rows'.split(' ');
const PARTS = ['grouping', ...Object.keys(CASES), ...OTHER_PARTS];
const options = new Command('npm run bench --')
  .addOption(new Option('--only <parts...>', 'run only these').choices(PARTS).default(PARTS))
  .option('--scale <factor>', "multiply every table's rows", Number, 1)
  .option('--rounds <n>', 'take the median of this many for orders and lineitem', Number, 3)
  .option('--bin <folder>', "use these PostgreSQL programs; the part 'database' needs their pg_dump")
  .option('--csv <file>', 'also time discover on this CSV file, which has a header')
  .option('--chart <file>', 'write the chart for orders as SVG')
  .parse()
  .opts<{ only: string[]; scale: number; rounds: number; bin?: string; csv?: string; chart?: string }>();

async function benchCsv(owner: string, file: string): Promise<void> {
  const columns = readFileSync(file, 'utf8').split(/\r?\n/, 1)[0]!.split(',');
  await withClient(owner, async (client) => {
    await client.query(`CREATE TABLE from_csv (${columns.map((name) => `${quoteName(name)} text`).join()})`);
    await pipeline(createReadStream(file), client.query(copyFrom('COPY from_csv FROM STDIN (FORMAT csv, HEADER)')));
  });
  const { seconds, output } = median([1, 2, 3].map(() => timeCommand(['discover', 'from_csv', '--source', owner])));
  printTable(
    `discover on ${path.basename(file)}`,
    ['FDs', 'seconds'],
    [[String(output!.fds!.length), seconds.toFixed(1)]],
  );
}

function printRatios(results: Map<string, Map<string, Measurement>>): void {
  const ratios = {
    'discover, ciphertext against plaintext': ['orders', 'discover, ciphertext', 'orders', 'discover, plaintext'],
    'encrypt, orders15 against orders': ['orders15', 'encrypt', 'orders', 'encrypt'],
    'encrypt, accounts against accounts50k': ['accounts', 'encrypt', 'accounts50k', 'encrypt'],
    'decrypt, orders15 against orders': ['orders15', 'decrypt', 'orders', 'decrypt'],
    'plain copy, orders15 against orders': ['orders15', 'plain copy', 'orders', 'plain copy'],
  } as const;
  const rows = Object.entries(ratios).flatMap(([name, [table, trial, otherTable, otherTrial]]) => {
    const [a, b] = [results.get(table)?.get(trial), results.get(otherTable)?.get(otherTrial)];
    return a && b ? [[name, (a.seconds / b.seconds).toFixed(2)]] : [];
  });
  if (rows.length > 0) printTable('Ratios', ['', '×'], rows);
}

process.on('SIGINT', () => process.exit(130));
const bin = options.bin && path.resolve(options.bin);
const server = await startServer({
  bin,
  settings: { shared_buffers: '1GB', max_wal_size: '16GB', checkpoint_timeout: '1h', max_locks_per_transaction: '512' },
});
try {
  for (const database of ['owner', 'provider']) await execute(server.url(), `CREATE DATABASE ${database}`);
  const { keyFile } = keygen({ keyFile: path.join(server.directory, 'f2.key') });
  const rig = { ...options, owner: server.url('owner'), provider: server.url('provider'), keyFile };
  const machine = `${os.availableParallelism()} cores (${os.cpus()[0]!.model}), Node ${process.version}`;
  console.log(`${machine}. The plain copy goes through ${hasPsql ? 'psql' : 'the pg driver'}.`);

  if (options.only.includes('grouping')) await benchGrouping();
  if (options.csv !== undefined) await benchCsv(rig.owner, options.csv);
  const results = new Map<string, Map<string, Measurement>>();
  for (const table of options.only.filter((part) => part in CASES)) results.set(table, await benchTable(rig, table));
  printRatios(results);
  if (options.only.includes('cpu')) await benchCpu(rig, server);
  if (options.only.includes('changes')) await benchChanges(rig);
  if (options.only.includes('resuming')) await benchResuming(rig);
  if (options.only.includes('many-tables')) await benchManyTables(rig, server);
  if (options.only.includes('queries')) await benchQueries(rig);
  if (options.only.includes('cleaning')) await benchCleaning(rig);
  if (options.only.includes('database')) {
    if (bin) await benchDatabase(rig, server, bin);
    else console.log('\nThe database was not measured: the embedded server has no pg_dump. Give --bin.');
  }
  if (options.only.includes('shards')) await benchShards(rig, { bin });
  if (options.only.includes('added-rows')) await benchAddedRows(rig);
} finally {
  await server.stop();
}
