// What many small tables cost: round trips to the provider, and time at ten times as many.
import type { Server } from '../dev/postgres-server.js';
import { formatCount } from '../src/core/limits.js';
import { encrypt, sync } from '../src/index.js';
import { execute } from './baselines.js';
import { timeCommand } from './measure.js';
import { startMeter } from './meter.js';
import { printTable } from './print.js';
import type { Rig } from './tables.js';

const ROWS_EACH = 50;
const filling = (table: string, rows: number): string =>
  `INSERT INTO ${table} SELECT n, 'name ' || n % 9 FROM generate_series(0, ${rows - 1}) n`;
const each = (count: number, statement: (index: number) => string): string[] =>
  Array.from({ length: count }, (_, index) => statement(index));

const SHAPES = {
  tables: (count: number): string[] =>
    each(count, (at) => `CREATE TABLE t${at} (id int PRIMARY KEY, name text); ${filling(`t${at}`, ROWS_EACH)}`),
  partitions: (count: number): string[] => [
    'CREATE TABLE t (id int PRIMARY KEY, name text) PARTITION BY RANGE (id)',
    ...each(
      count,
      (at) => `CREATE TABLE t${at} PARTITION OF t FOR VALUES FROM (${ROWS_EACH * at}) TO (${ROWS_EACH * (at + 1)})`,
    ),
    filling('t', ROWS_EACH * count),
  ],
};

async function withDatabases<T>(
  server: Server,
  statements: string[],
  work: (source: string, target: string) => Promise<T> | T,
): Promise<T> {
  const names = ['many', 'many_stored'] as const;
  for (const name of names) await execute(server.url(), `CREATE DATABASE ${name}`);
  while (statements.length > 0) await execute(server.url('many'), statements.splice(0, 100).join(';'));
  const result = await work(server.url('many'), server.url('many_stored'));
  for (const name of names) await execute(server.url(), `DROP DATABASE ${name} WITH (FORCE)`);
  return result;
}

export async function benchManyTables({ keyFile, scale }: Rig, server: Server): Promise<void> {
  const trips = await withDatabases(server, SHAPES.tables(100), async (source, target) => {
    const meter = await startMeter(target);
    const options = { allSchemas: true, source, target: meter.url, keyFile };
    await encrypt({ ...options, indexKeys: true });
    const first = meter.traffic.roundTrips;
    await sync(options).finally(meter.close);
    return [first, meter.traffic.roundTrips - first].map(String);
  });
  printTable('Round trips to the provider, for 100 tables', ['encrypt --index-keys', 'sync, unchanged'], [trips]);

  const rows: string[][] = [];
  for (const [shape, script] of Object.entries(SHAPES)) {
    for (const count of [300, 3000].map((some) => Math.ceil(scale * some))) {
      const seconds = await withDatabases(server, script(count), (source, target) =>
        [['encrypt', '--index-keys'], ['sync']].map((command) =>
          timeCommand([...command, '--all-schemas', '--source', source, '--target', target, '--key-file', keyFile]),
        ),
      );
      rows.push([`${formatCount(count)} ${shape}`, ...seconds.map((run) => run.seconds.toFixed(1))]);
    }
  }
  printTable('Many tables, in seconds', ['', 'encrypt --index-keys', 'sync, unchanged'], rows);
}
