// What a sync costs when nothing has changed, and when one row in a thousand has.
import { withClient } from '../dev/tables/load.js';
import { formatCount } from '../src/core/limits.js';
import { sync } from '../src/index.js';
import { execute, plainCopy } from './baselines.js';
import { type Measurement, timeCommand } from './measure.js';
import { startMeter } from './meter.js';
import { printMeasurements, printTable } from './print.js';
import { CASES, loadSubject, measureAll, type Rig } from './tables.js';

async function valueOf(url: string, query: string): Promise<number> {
  return Number((await withClient(url, (client) => client.query<{ value: string }>(query))).rows[0]!.value);
}

export async function benchChanges(rig: Rig): Promise<void> {
  const { owner, provider, keyFile } = rig;
  const rows = Math.ceil(2 * rig.scale * CASES.orders!.rows);
  const subject = await loadSubject(rig, 'orders', rows);
  const f2 = (...args: string[]): Measurement =>
    timeCommand([...args, 'orders', '--source', owner, '--target', provider, '--key-file', keyFile]);
  let round = 0;
  const change = (): Promise<void> =>
    execute(owner, `UPDATE orders SET o_custkey = o_custkey + 1 WHERE o_orderkey % 1009 = ${round++}`);
  const delta = async (): Promise<Measurement> => {
    await change();
    return f2('sync');
  };
  const measure = (trials: Parameters<typeof measureAll>[1]): ReturnType<typeof measureAll> =>
    measureAll(rig, trials, rig.rounds);

  const first = f2('encrypt', '--split', 'all', '--index', 'o_orderkey,o_custkey');
  const exact = await measure({
    'plain copy': () => plainCopy(subject),
    'sync, unchanged': () => f2('sync'),
    'sync, 0.1% updated': delta,
  });
  f2('sync', '--revise-fds', '1d');
  const lazy = await measure({ 'sync --revise-fds 1d, 0.1% updated': delta });
  const results = new Map([['encrypt', first], ...exact, ...lazy]);
  printMeasurements(
    `Syncs of ${formatCount(rows)} orders, with two indexes`,
    results,
    results.get('plain copy')!.seconds,
  );

  const [source, target] = [await startMeter(owner), await startMeter(provider)];
  const text = await valueOf(owner, 'SELECT sum(length(orders::text)) AS value FROM orders');
  const stored = await valueOf(provider, `SELECT pg_table_size('f2_encrypted.orders') AS value`);
  const traffic = async (before?: () => Promise<void>): Promise<string[]> => {
    await before?.();
    for (const meter of [source, target]) meter.reset();
    await sync({ table: 'orders', source: source.url, target: target.url, keyFile });
    return [source.traffic.received / text, target.traffic.sent / stored].map(
      (share) => `${(100 * share).toFixed(2)}%`,
    );
  };
  printTable(
    'Traffic under --revise-fds 1d',
    ['', "read, of the table's text", 'sent, of the stored size'],
    [
      ['0.1% updated', ...(await traffic(change))],
      ['unchanged', ...(await traffic())],
    ],
  );
  for (const meter of [source, target]) meter.close();
  await execute(owner, 'DROP TABLE orders');
  await execute(provider, 'DROP SCHEMA f2_encrypted CASCADE');
}
