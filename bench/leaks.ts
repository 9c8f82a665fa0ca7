// What a provider can still learn, measured on stored tables for docs/security.md. Run it with `npx tsx bench/leaks.ts`.
import path from 'node:path';
import { startServer } from '../dev/postgres-server.js';
import { type GeneratedTable, loadTable, withClient } from '../dev/tables/load.js';
import { orders } from '../dev/tables/orders.js';
import { Random } from '../dev/tables/random.js';
import { percent } from '../src/cli/text.js';
import { audit, encrypt, keygen, type SchemeOptions } from '../src/index.js';
import { formatCount } from '../src/core/limits.js';
import { printTable } from './print.js';

interface Owner {
  source: string;
  keyFile: string;
}

const SETTINGS: Record<string, SchemeOptions> = {
  default: {},
  '--max-overhead none': { maxOverhead: 'none' },
  '--split all': { split: 'all' },
};

/** 3,000 students and 300 courses: two MASs with no column in common. */
const enrolments: GeneratedTable = {
  columns: 'student int, name text, course int, title text',
  *rows(count) {
    const random = new Random(1);
    for (const taken = new Set<string>(); taken.size < count;) {
      const [student, course] = [random.between(1, 3000), Math.min(random.between(1, 300), random.between(1, 300))];
      if (taken.size < taken.add(`${student} ${course}`).size)
        yield [student, `name ${student}`, course, `title ${course}`];
    }
  },
};

/** A key, and 40 values of which the nth has a share that falls as 1 / (n + 2). */
const visits: GeneratedTable = {
  columns: 'id int, ward int',
  *rows(count) {
    const weights = Array.from({ length: 40 }, (_, ward) => 1 / (ward + 3));
    const total = weights.reduce((sum, weight) => sum + weight);
    let id = 0;
    for (const [ward, weight] of weights.entries())
      for (let left = Math.round((count * weight) / total); left > 0; left--) yield [++id, ward];
  },
};

async function query<Row extends object>({ source }: Owner, text: string): Promise<Row[]> {
  return (await withClient(source, (client) => client.query<Row>(text))).rows;
}

async function oneRun(owner: Owner, table: string, settings: SchemeOptions): Promise<string[]> {
  const { runId, rows } = await encrypt({ ...owner, table, ...settings });
  const columns = (await audit({ ...owner, table })).columns.filter(({ constant }) => !constant);
  const mean = (shares: number[]): string => percent(shares.reduce((sum, share) => sum + share) / shares.length);
  const repeats = columns.map(({ name }) => `count(*) OVER (PARTITION BY ${name}) > 1`);
  const addedShares = await query<{ share: number }>(
    owner,
    `SELECT avg((row_id IS NOT NULL)::int)::float8 AS share
     FROM (SELECT _f2_row, ${repeats.join(' OR ')} AS shares_a_cell FROM f2_encrypted.${table}) AS stored
     LEFT JOIN f2.added_records ON row_id = _f2_row AND run_id = '${runId}'
     GROUP BY shares_a_cell ORDER BY shares_a_cell DESC`,
  );
  return [
    formatCount(rows.added),
    percent(Math.max(...columns.map(({ patternGuess }) => patternGuess))),
    mean(columns.map(({ patternRecovered }) => patternRecovered)),
    mean(columns.map(({ blindGuess }) => blindGuess)),
    ...[0, 1].map((at) => (addedShares[at] ? percent(addedShares[at].share) : '-')),
  ];
}

/**
 * One row is inserted, with a value drawn as the others were. The provider knows the frequencies before, and names the
 * likeliest value among those that would have changed the groups' sizes as it saw them change. Every value is tried.
 */
async function twoRuns(owner: Owner, settings: SchemeOptions): Promise<string[]> {
  const wards = await query<{ ward: number; share: number }>(
    owner,
    'SELECT ward, (count(*) / sum(count(*)) OVER ())::float8 AS share FROM visits GROUP BY ward ORDER BY share',
  );
  const likeliest = new Map<string, number>();
  for (const { ward, share } of wards) {
    await query(owner, `INSERT INTO visits VALUES (0, ${ward})`);
    await encrypt({ ...owner, table: 'visits', ...settings });
    const sizes = await query(owner, 'SELECT count(*) FROM f2_encrypted.visits GROUP BY ward ORDER BY 1');
    likeliest.set(JSON.stringify(sizes), share);
    await query(owner, 'DELETE FROM visits WHERE id = 0');
  }
  return [[...likeliest.values()].reduce((sum, share) => sum + share), wards.at(-1)!.share].map(percent);
}

process.on('SIGINT', () => process.exit(130));
const server = await startServer();
try {
  const owner = { source: server.url(), keyFile: keygen({ keyFile: path.join(server.directory, 'f2.key') }).keyFile };
  await loadTable(owner.source, 'enrolments', enrolments, 20_000);
  await loadTable(owner.source, 'orders', orders, 100_000);
  await loadTable(owner.source, 'visits', visits, 2000);

  const [one, two]: [string[][], string[][]] = [[], []];
  for (const table of ['enrolments', 'orders'])
    for (const [name, settings] of Object.entries(SETTINGS))
      one.push([table, name, ...(await oneRun(owner, table, settings))]);
  const headings = ['added rows', 'best guess', 'cells recovered', 'blind', 'added, in pieces', 'added, elsewhere'];
  printTable('One run', ['table', 'settings', ...headings], one);
  for (const [name, settings] of Object.entries(SETTINGS)) two.push([name, ...(await twoRuns(owner, settings))]);
  printTable('Two runs', ['settings', 'new value guessed', 'blind'], two);
} finally {
  await server.stop();
}
