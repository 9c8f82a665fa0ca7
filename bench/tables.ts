import { writeFileSync } from 'node:fs';
import { customer } from '../dev/tables/customer.js';
import { type GeneratedTable, loadTable, withClient } from '../dev/tables/load.js';
import { orders } from '../dev/tables/orders.js';
import { synthetic } from '../dev/tables/synthetic.js';
import { formatCount } from '../src/limits.js';
import { deterministicAes, execute, paillier, pgcryptoPerCell, plainCopy, type Subject } from './baselines.js';
import { barChart } from './chart.js';
import { type Measurement, median, timeCommand } from './measure.js';
import { addedRows, printMeasurements, printTable } from './print.js';

export interface Rig {
  owner: string;
  provider: string;
  keyFile: string;
  /** Multiplies every table's rows. */
  scale: number;
  chart?: string;
}

interface Case {
  generator: GeneratedTable;
  rows: number;
  /** The table that the targets are set on is measured in more ways, and five times over. */
  isMain?: boolean;
  sweeps: boolean;
}

export const CASES: Record<string, Case> = {
  orders: { generator: orders, rows: 1_500_000, isMain: true, sweeps: true },
  orders15: { generator: orders, rows: 15_000_000, sweeps: false },
  customer: { generator: customer, rows: 960_000, sweeps: true },
  synthetic: { generator: synthetic, rows: 4_000_000, sweeps: true },
};

type Trials = Record<string, () => Measurement | Promise<Measurement>>;

/** Each round goes through all trials, so that a slow spell of the machine falls on all alike. */
async function measureAll({ owner }: Rig, trials: Trials, rounds: number): Promise<[string, Measurement][]> {
  const runs = new Map(Object.keys(trials).map((name) => [name, [] as Measurement[]]));
  for (let round = 0; round < rounds; round++) {
    for (const [name, trial] of Object.entries(trials)) {
      // No trial pays for the writes of the one before.
      await execute(owner, 'DROP TABLE IF EXISTS restored; CHECKPOINT');
      runs.get(name)!.push(await trial());
    }
  }
  return Array.from(runs, ([name, measurements]) => [name, median(measurements)]);
}

function sweep(table: string, f2: (...args: string[]) => Measurement): void {
  const rows = [2, 5, 10, 25].map((k) => [
    `1/${k}`,
    ...['5%', 'none'].map((budget) => {
      const planned = f2('plan', '--engine', 'memory', '--alpha', String(1 / k), '--max-overhead', budget);
      return `${addedRows(planned)}, ${planned.seconds.toFixed(1)} s`;
    }),
  ]);
  printTable(`${table}: added rows by α (plan --engine memory)`, ['α', 'budget 5%', 'no budget'], rows);
}

export async function benchTable(rig: Rig, table: string): Promise<Map<string, Measurement>> {
  const { owner, provider, keyFile } = rig;
  const { generator, isMain, sweeps } = CASES[table]!;
  const rows = Math.ceil(CASES[table]!.rows * rig.scale);
  await loadTable(owner, table, generator, rows);
  const { fields } = await withClient(owner, (client) => client.query(`TABLE ${table} LIMIT 0`));
  const subject: Subject = {
    owner,
    provider,
    table,
    rows,
    definition: generator.columns,
    columns: fields.map(({ name }) => name),
  };
  const f2 = (...args: string[]): Measurement =>
    timeCommand([...args, table, '--source', owner, '--target', provider, '--key-file', keyFile]);
  // Like the baselines, it writes a table that is not there yet.
  const encrypt = async (...args: string[]): Promise<Measurement> => {
    await execute(provider, `DROP TABLE IF EXISTS f2_encrypted.${table}`);
    return f2('encrypt', ...args);
  };
  const syncAfter = async (change: string): Promise<Measurement> => {
    await execute(owner, change);
    return f2('sync');
  };

  const repeated: Trials = {
    'plain copy': () => plainCopy(subject),
    encrypt: () => encrypt(),
    ...(isMain && {
      'encrypt --engine memory': () => encrypt('--engine', 'memory'),
      'discover, plaintext': () => timeCommand(['discover', table, '--source', owner]),
      'discover, ciphertext': () => timeCommand(['discover', `f2_encrypted.${table}`, '--db', provider]),
    }),
    decrypt: () => f2('decrypt', '--into', 'restored'),
  };
  const once: Trials = {
    ...(isMain && { 'encrypt --jobs 2': () => encrypt('--jobs', '2') }),
    'deterministic AES': () => deterministicAes(subject),
    'pgcrypto per cell': () => pgcryptoPerCell(subject),
    Paillier: () => paillier(subject),
  };
  const changing: Trials = {
    'encrypt --split all': () => encrypt('--split', 'all'),
    'sync, unchanged': () => f2('sync'),
    'sync, 1% updated': () => syncAfter(`UPDATE ${table} SET o_custkey = o_custkey + 1 WHERE o_orderkey % 101 = 0`),
  };
  const results = new Map([...(await measureAll(rig, repeated, isMain ? 5 : 1)), ...(await measureAll(rig, once, 1))]);
  if (sweeps) sweep(table, f2);
  if (isMain) for (const [name, measurement] of await measureAll(rig, changing, 1)) results.set(name, measurement);

  const title = `${table}: ${formatCount(rows)} rows, ${results.get('encrypt')!.output!.mas!.length} MASs`;
  const plainSeconds = results.get('plain copy')!.seconds;
  printMeasurements(title, results, plainSeconds);
  if (isMain && rig.chart) writeFileSync(rig.chart, barChart(title, results, plainSeconds));
  await execute(owner, `DROP TABLE IF EXISTS ${table}, restored`);
  await execute(provider, `DROP TABLE f2_encrypted.${table}`);
  return results;
}
