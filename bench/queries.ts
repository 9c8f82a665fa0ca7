// What an index costs, and what a lookup and a full read take.

import { withClient } from '../dev/tables/load.js';
import { formatCount } from '../src/core/limits.js';
import { serve } from '../src/index.js';
import { execute, plainCopy } from './baselines.js';
import { type Measurement, timeCommand, timed } from './measure.js';
import { printMeasurements } from './print.js';
import { type Rig, loadSubject, CASES, type Trials, measureAll } from './tables.js';

const LOOKUP = 'SELECT * FROM orders WHERE o_orderkey = 70';
const AGGREGATE = 'SELECT o_orderstatus, sum(o_totalprice) FROM orders GROUP BY 1';

const SERVED_LOOKUPS = 100;

/** Each is for another key, so that each fetches its row. */
async function millisecondsServed({ owner, provider, keyFile }: Rig): Promise<number> {
  const server = await serve({ source: owner, target: provider, keyFile, listen: 0, password: 'bench' });
  const { seconds } = await withClient(`postgres://any:bench@127.0.0.1:${server.port}/any`, async (client) => {
    await client.query(LOOKUP);
    return timed(async () => {
      for (let at = 1; at <= SERVED_LOOKUPS; at++)
        await client.query('SELECT * FROM orders WHERE o_orderkey = $1', [32 * at + 1]);
    });
  }).finally(() => server.close());
  return (1000 * seconds) / SERVED_LOOKUPS;
}

async function benchSize(rig: Rig, rows: number): Promise<void> {
  const { owner, provider, keyFile } = rig;
  const subject = await loadSubject(rig, 'orders', rows);
  const f2 = (...args: string[]): Measurement =>
    timeCommand([...args, '--source', owner, '--target', provider, '--key-file', keyFile]);
  const storedBytes: number[] = [];
  const encrypt = async (...flags: string[]): Promise<Measurement> => {
    await execute(provider, 'DROP SCHEMA IF EXISTS f2_encrypted CASCADE');
    const measurement = f2('encrypt', 'orders', '--split', 'all', ...flags);
    const size = `SELECT sum(pg_total_relation_size(relid)) AS bytes FROM pg_stat_user_tables WHERE schemaname = 'f2_encrypted'`;
    const found = await withClient(provider, (client) => client.query<{ bytes: string }>(size));
    storedBytes.push(Number(found.rows[0]!.bytes));
    return measurement;
  };
  const delta = async (): Promise<Measurement> => {
    await execute(owner, `UPDATE orders SET ${CASES.orders!.change!}`);
    return f2('sync', 'orders');
  };

  const trials: Trials = {
    'plain copy': () => plainCopy(subject),
    encrypt: () => encrypt(),
    'sync, 1% updated': delta,
    'encrypt with an index': () => encrypt('--index', 'o_orderkey'),
    'lookup by key': () => f2('query', LOOKUP),
    'aggregate over two columns': () => f2('query', AGGREGATE),
    'sync with an index, 1% updated': delta,
  };
  const results = new Map(await measureAll(rig, trials, rig.rounds));
  printMeasurements(`Queries on ${formatCount(rows)} orders`, results, results.get('plain copy')!.seconds);
  console.log(`\nThe index adds ${(100 * (storedBytes[1]! / storedBytes[0]! - 1)).toFixed(1)}% to the stored size.`);
  console.log(`A warm lookup through serve takes ${(await millisecondsServed(rig)).toFixed(0)} ms.`);
  await execute(owner, 'DROP TABLE orders');
  await execute(provider, 'DROP SCHEMA f2_encrypted CASCADE');
}

export async function benchQueries(rig: Rig): Promise<void> {
  for (const share of [1, 0.1]) await benchSize(rig, Math.ceil(share * rig.scale * CASES.orders!.rows));
}
