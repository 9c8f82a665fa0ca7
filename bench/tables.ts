import { writeFileSync } from 'node:fs';
import { accounts } from '../dev/tables/accounts.js';
import { customer } from '../dev/tables/customer.js';
import { lineitem } from '../dev/tables/lineitem.js';
import { type GeneratedTable, loadTable, withClient } from '../dev/tables/load.js';
import { orders } from '../dev/tables/orders.js';
import { synthetic } from '../dev/tables/synthetic.js';
import { formatCount } from '../src/core/limits.js';
import { deterministicAes, execute, paillier, pgcryptoPerCell, plainCopy, type Subject } from './baselines.js';
import { barChart } from './chart.js';
import { type Measurement, median, timeCommand } from './measure.js';
import { printMeasurements } from './print.js';

export interface Rig {
  owner: string;
  provider: string;
  keyFile: string;
  /** Multiplies every table's rows. */
  scale: number;
  /** For the main tables. */
  rounds: number;
  chart?: string;
}

interface Case {
  generator: GeneratedTable;
  rows: number;
  /** A main table is measured in more ways and over several rounds. This updates about 1% of its rows. */
  change?: string;
  /** For `encrypt`. */
  flags?: string[];
}

export const CASES: Record<string, Case> = {
  orders: { generator: orders, rows: 1_500_000, change: 'o_custkey = o_custkey + 1 WHERE o_orderkey % 101 = 0' },
  lineitem: { generator: lineitem, rows: 1_500_000, change: 'l_tax = l_tax + 0.01 WHERE l_orderkey % 101 = 0' },
  orders15: { generator: orders, rows: 15_000_000 },
  accounts50k: { generator: accounts(30), rows: 50_000, flags: ['--max-lhs', 'auto'] },
  accounts: { generator: accounts(30), rows: 500_000, flags: ['--max-lhs', 'auto'] },
  customer: { generator: customer, rows: 960_000 },
  synthetic: { generator: synthetic, rows: 4_000_000 },
};

export type Trials = Record<string, () => Measurement | Promise<Measurement>>;

/** Each round goes through all trials, so that a slow spell of the machine falls on all alike. */
export async function measureAll({ owner }: Rig, trials: Trials, rounds: number): Promise<[string, Measurement][]> {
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

export async function loadSubject({ owner, provider }: Rig, table: string, rows: number): Promise<Subject> {
  const { generator } = CASES[table]!;
  await loadTable(owner, table, generator, rows);
  const { fields } = await withClient(owner, (client) => client.query(`TABLE ${table} LIMIT 0`));
  return { owner, provider, table, rows, definition: generator.columns, columns: fields.map(({ name }) => name) };
}

export async function benchTable(rig: Rig, table: string): Promise<Map<string, Measurement>> {
  const { owner, provider, keyFile } = rig;
  const { change, flags = [] } = CASES[table]!;
  const isMain = change !== undefined;
  const rows = Math.ceil(CASES[table]!.rows * rig.scale);
  const subject = await loadSubject(rig, table, rows);

  const f2 = (...args: string[]): Measurement =>
    timeCommand([...args, table, '--source', owner, '--target', provider, '--key-file', keyFile]);
  // Like the baselines, it writes a table that is not there yet.
  const encrypt = async (...args: string[]): Promise<Measurement> => {
    await execute(provider, `DROP TABLE IF EXISTS f2_encrypted.${table}`);
    return f2('encrypt', ...flags, ...args);
  };
  const syncAfter = async (update: string): Promise<Measurement> => {
    await execute(owner, `UPDATE ${table} SET ${update}`);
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
    ...(isMain && {
      verify: () => f2('verify'),
      'encrypt --split all': () => encrypt('--split', 'all'),
      'sync, unchanged': () => f2('sync'),
      'sync, 1% updated': () => syncAfter(change),
    }),
  };
  const once: Trials = {
    ...(isMain && {
      'encrypt --engine sql': () => encrypt('--engine', 'sql'),
      'encrypt --jobs 2': () => encrypt('--jobs', '2'),
    }),
    'deterministic AES': () => deterministicAes(subject),
    'pgcrypto per cell': () => pgcryptoPerCell(subject),
    Paillier: () => paillier(subject),
  };
  const results = new Map([
    ...(await measureAll(rig, repeated, isMain ? rig.rounds : 1)),
    ...(await measureAll(rig, once, 1)),
  ]);

  const title = `${table}: ${formatCount(rows)} rows, ${results.get('encrypt')!.output!.mas!.length} MASs`;
  const plainSeconds = results.get('plain copy')!.seconds;
  printMeasurements(title, results, plainSeconds);
  if (table === 'orders' && rig.chart) writeFileSync(rig.chart, barChart(title, results, plainSeconds));
  await execute(owner, `DROP TABLE IF EXISTS ${table}, restored`);
  await execute(provider, `DROP TABLE f2_encrypted.${table}`);
  return results;
}
