import { loadTable } from '../dev/tables/load.js';
import { execute } from './baselines.js';
import { timeCommand } from './measure.js';
import { printTable } from './print.js';
import { CASES, type Rig } from './tables.js';

const TABLES = ['orders', 'customer', 'synthetic'];
const CROWDS = [2, 5, 10, 25];

/** The added rows as a share of the source's, under the default budget and under none. */
export async function benchAddedRows({ owner, scale }: Rig): Promise<void> {
  const rows = CROWDS.map((k) => [`1/${k}`]);
  for (const table of TABLES) {
    const { generator, rows: count } = CASES[table]!;
    await loadTable(owner, table, generator, Math.ceil(count * scale));
    const share = (k: number, budget: string): string => {
      const flags = ['--engine', 'memory', '--alpha', String(1 / k), '--max-overhead', budget];
      const { added, source } = timeCommand(['plan', table, '--source', owner, ...flags]).output!.rows!;
      return `${((100 * added) / source).toFixed(1)}%`;
    };
    CROWDS.forEach((k, index) => rows[index]!.push(`${share(k, '5%')}, ${share(k, 'none')}`));
    await execute(owner, `DROP TABLE ${table}`);
  }
  printTable('Added rows, under a budget of 5% and under none', ['α', ...TABLES], rows);
}
