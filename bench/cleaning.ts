// What --near-fds adds to encrypt, and what clean costs and repairs.
import { readFileSync, writeFileSync } from 'node:fs';
import path from 'node:path';
import { countWrongCells, deliveries } from '../dev/tables/deliveries.js';
import { loadTable } from '../dev/tables/load.js';
import { formatCount } from '../src/core/limits.js';
import { execute, plainCopy } from './baselines.js';
import { type Measurement, timeCommand } from './measure.js';
import { printMeasurements, printTable } from './print.js';
import { CASES, loadSubject, measureAll, type Rig, type Trials } from './tables.js';

const DELIVERIES = 1_000_000;
const WRONG_PER_THOUSAND = 20;

async function encrypt({ owner, provider, keyFile }: Rig, table: string, ...flags: string[]): Promise<Measurement> {
  await execute(provider, 'DROP SCHEMA IF EXISTS f2_encrypted CASCADE');
  return timeCommand([
    'encrypt',
    table,
    ...flags,
    '--source',
    owner,
    '--target',
    provider,
    '--key-file',
    keyFile,
    '--no-ledger',
  ]);
}

async function measure(rig: Rig, title: string, trials: Trials): Promise<void> {
  const results = new Map(await measureAll(rig, trials, rig.rounds));
  printMeasurements(title, results, results.get('plain copy')!.seconds);
}

async function benchClean(rig: Rig): Promise<void> {
  const { owner, provider } = rig;
  const [table, rows, dirty] = ['deliveries', Math.ceil(DELIVERIES * rig.scale), deliveries(WRONG_PER_THOUSAND)];
  await loadTable(owner, table, dirty, rows);
  await encrypt(rig, table, '--near-fds');
  const [claims, script] = ['claims.json', 'repairs.sql'].map((name) => path.join(path.dirname(rig.keyFile), name));
  const { output } = timeCommand(['discover', `f2_encrypted.${table}`, '--db', provider, '--near', '--max-lhs', '1']);
  writeFileSync(claims!, JSON.stringify(output));
  await measure(rig, `clean: ${formatCount(rows)} deliveries`, {
    'plain copy': () => plainCopy({ owner, provider, table, rows, definition: dirty.columns, columns: [] }),
    'clean --sql': () => timeCommand(['clean', table, '--source', owner, '--claims', claims!, '--sql', script!]),
  });

  await loadTable(owner, 'truth', deliveries(0), rows);
  const [before, repairs] = [await countWrongCells(owner), readFileSync(script!, 'utf8')];
  await execute(owner, repairs);
  const counts = [before, repairs.match(/^UPDATE/gm)?.length ?? 0, await countWrongCells(owner)];
  printTable('Repairs', ['wrong cells', 'repairs', 'wrong cells after'], [counts.map(formatCount)]);
  await execute(owner, 'DROP TABLE deliveries, truth');
}

export async function benchCleaning(rig: Rig): Promise<void> {
  const rows = Math.ceil(CASES.orders!.rows * rig.scale);
  const subject = await loadSubject(rig, 'orders', rows);
  await measure(rig, `--near-fds: ${formatCount(rows)} orders`, {
    'plain copy': () => plainCopy(subject),
    encrypt: () => encrypt(rig, 'orders'),
    'encrypt --near-fds': () => encrypt(rig, 'orders', '--near-fds'),
  });
  await execute(rig.owner, 'DROP TABLE orders');
  await benchClean(rig);
  await execute(rig.provider, 'DROP SCHEMA f2_encrypted CASCADE');
}
