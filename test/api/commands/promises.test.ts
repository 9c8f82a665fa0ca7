import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { Random } from '../../../dev/tables/random.js';
import { audit, discover, encrypt, plan, verify } from '../../../src/index.js';
import { bitsOf, bruteForce, tables } from '../../support/brute-force.js';
import {
  columnNames,
  expectRoundTrip,
  expectStoredPromises,
  fillTable,
  readStoredRows,
  type Settings,
} from '../../support/promises.js';
import { startProxy } from '../../support/proxy.js';
import { createWorld, peopleSql } from '../../support/world.js';

const world = await createWorld();
const { owner, provider, on } = world;
const named = (set: number) => bitsOf(set).map((column) => `c${column}`);
const sorted = (items: unknown[]) => items.map((item) => JSON.stringify(item)).sort();

it.each([7, 17, 27, 37])('P1, P2, P3 and P5 hold for any small table, under any settings (seed %i)', async (seed) => {
  const settings = fc.record({
    alpha: fc.constantFrom(0.5, 0.34, 0.2),
    split: fc.constantFrom(1, 2, 3, 'all'),
    maxOverhead: fc.constantFrom('0%', '5%', 'none', 'none'),
    engine: fc.constantFrom('sql', 'sql', 'memory'),
    sampleRows: fc.constantFrom(1, 3, 20_000),
  }) as fc.Arbitrary<Settings>;
  const property = fc.asyncProperty(tables(40), settings, async ({ rows, width }, chosen) => {
    await owner.run('DROP TABLE IF EXISTS any_table');
    await fillTable(owner, 'any_table', width, rows);
    const result = await encrypt({ ...on('any_table'), ...chosen, ledger: false });
    const { truth, stored } = await expectStoredPromises(world, 'any_table', columnNames(width), chosen);
    expect(sorted(result.mas)).toEqual(sorted(truth.mas.map(named)));
    expect(result.rows).toEqual({ source: rows.length, added: stored.length - rows.length });
  });
  const examples = [
    [],
    [['a', 'b']],
    [
      ['a', 'b'],
      ['a', 'b'],
    ],
    [
      ['a', null],
      ['a', ''],
    ],
  ].map((rows) => [{ rows, width: 2 }, {}]);
  await fc.assert(property, { seed, numRuns: 16, examples: seed === 7 ? (examples as never) : [] });
});

it('discover agrees with brute force when it must prove its guesses with GROUP BY', async () => {
  const options = fc.record({ sampleRows: fc.constantFrom(1, 2, 5), jobs: fc.constantFrom(1, 1, 3) });
  const property = fc.asyncProperty(tables(150, 6), options, async ({ rows, width }, chosen) => {
    await owner.run('DROP TABLE IF EXISTS guessed');
    await fillTable(owner, 'guessed', width, rows);
    const truth = bruteForce(rows, width);
    for (const engine of ['sql', 'memory'] as const) {
      const found = await discover({ source: owner.url, table: 'guessed', engine, ...chosen });
      expect(sorted(found.fds)).toEqual(sorted(truth.fds.map(({ lhs, rhs }) => ({ lhs: named(lhs), rhs: `c${rhs}` }))));
      expect(sorted(found.keys)).toEqual(sorted(truth.keys.map(named)));
    }
  });
  await fc.assert(property, { seed: 8, numRuns: 50 });
});

describe("the paper's examples", () => {
  const rowsOf = (text: string) => text.split(' ').map((row) => row.split(''));
  const all = { maxOverhead: 'none', alpha: 0.34 } as const;

  async function encryptExample(table: string, rows: string[][]) {
    await fillTable(owner, table, rows[0].length, rows);
    const result = await encrypt({ ...on(table), ...all });
    await expectStoredPromises(world, table, columnNames(rows[0].length), all);
    const { fds } = await discover({ db: provider.url, table: `f2_encrypted.${table}` });
    return { ...result, fds: fds.map(({ lhs, rhs }) => `${lhs}>${rhs}`) };
  }

  it('the first table has one MAS, and its two constants stay constant', async () => {
    expect(await encryptExample('first', rowsOf('111 112 113 111'))).toMatchObject({
      mas: [['c0', 'c1', 'c2']],
      fds: ['>c0', '>c1'],
    });
  });

  it('overlapping MASs conflict, and C → B survives', async () => {
    const result = await encryptExample('overlap', rowsOf('321 121 221 222 322 113'));
    expect(result).toMatchObject({
      mas: [
        ['c0', 'c1'],
        ['c1', 'c2'],
      ],
      added: { conflict: 4 },
    });
    expect(result.fds).toContain('c2>c1');
  });

  it('A → B does not become a false positive', async () => {
    const result = await encryptExample('collisions', rowsOf('11 11 11 11 11 23 23 12 12 12 12 24 24 24'));
    // The paper's three pairs that agree on A, and three that agree on nothing and so refute ∅ → A.
    expect(result).toMatchObject({ fds: ['c1>c0'], added: { falsePositive: 12 } });
  });
});

describe('a table larger than the sample', () => {
  it('has the same plan from either engine, and encrypt follows it', async () => {
    const random = new Random(1);
    const rows = Array.from({ length: 30_000 }, (_, n) => [
      n,
      random.between(0, 2),
      random.between(0, 200),
      `t\t${random.between(0, 200)}`,
      random.between(0, 1e6),
    ]);
    await fillTable(owner, 'large', 5, rows);
    const options = { ...on('large'), engine: 'sql', sampleRows: 500, maxOverhead: 'none' } as const;
    const { mas, added, groups, bytes, queries } = await plan(options);
    expect(queries).toBeGreaterThan(2);
    expect(groups.kept).toBeGreaterThan(1000);
    expect(await plan({ ...options, engine: 'memory' })).toMatchObject({ mas, added, groups, queries: 0 });
    expect(await encrypt(options)).toMatchObject({ mas, added, groups, bytes });
    await expectRoundTrip(world, 'large');

    // An index lets both engines skip work on its column, but only if it has just the one.
    await owner.run(`ALTER TABLE large ALTER c0 TYPE int USING c0::int, ALTER c1 TYPE int USING c1::int,
      ADD PRIMARY KEY (c1, c0), ADD UNIQUE (c0)`);
    for (const engine of ['sql', 'memory'] as const)
      expect(await plan({ ...options, engine })).toMatchObject({ mas, added, groups });
  });

  it.each(['sql', 'memory'] as const)('keeps only so many classes under a budget, by the %s engine', async (engine) => {
    const table = `pairs_${engine}`;
    await owner.run(`CREATE TABLE ${table} AS SELECT n AS c0, n / 2 AS c1 FROM generate_series(0, 23999) AS n`);
    const options = { ...on(table), engine };
    expect((await plan({ ...options, maxOverhead: 'none' })).groups.kept).toBe(12_000 / 5);
    expect((await encrypt(options)).groups.kept).toBeLessThanOrEqual(10_000 / 5);
    expect(await verify(on(table))).toMatchObject({ ok: true });
    expect(await audit(on(table))).toMatchObject({ ok: true });
  });

  it('is exact when its repeated rows come in several chunks', async () => {
    await owner.run(`CREATE TABLE chunked AS SELECT n / 3 AS a, n / 3 + (n IN (7, 29999, 59000))::int AS b, n % 2 AS c,
      ${Array.from({ length: 37 }, (_, n) => `0 AS constant${n}`)} FROM generate_series(0, 59999) AS n`);
    const options = { source: owner.url, table: 'chunked' };
    const [bySql, inMemory] = [
      await discover({ ...options, sampleRows: 12_000 }),
      await discover({ ...options, engine: 'memory' }),
    ];
    expect(bySql).toMatchObject({ fds: inMemory.fds, mas: inMemory.mas });
  });
});

describe('P4', () => {
  it('two runs share no ciphertext, and no plaintext or key is sent', async () => {
    await owner.run(peopleSql('people'));
    const proxy = await startProxy(provider.url);
    const cells = async () => {
      await encrypt({ ...on('people'), target: proxy.url });
      return new Set(
        (await provider.cells('SELECT id, zip, city, name, country, _f2_seal FROM f2_encrypted.people')).flat(),
      );
    };
    const [first, second] = [await cells(), await cells()];
    expect([...first].filter((cell) => second.has(cell))).toEqual([]);
    expect(proxy.sent().toString('latin1')).toContain('f2_encrypted');
    expect(proxy.sent().toString('latin1')).not.toMatch(/secret name|f2-pg-key|city \d/);
  });

  it('order, row number and lengths say nothing of the source or of which rows are added', async () => {
    await owner.run(`CREATE TABLE ordered AS SELECT n AS id, n / 2 AS pair, n / 2 % 2 AS side,
      nullif(repeat('x', n % 200), '') AS note FROM generate_series(1, 2000) AS n`);
    await encrypt({ ...on('ordered'), maxOverhead: 'none' });
    const stored = await readStoredRows(world, 'ordered', ['id', 'note']);
    expect(stored.map(({ id }) => id)).toEqual(stored.map((_, index) => index + 1));
    expect(
      await provider.count(
        '(SELECT DISTINCT length(id), length(note), length(_f2_seal) FROM f2_encrypted.ordered) AS lengths',
      ),
    ).toBe(1);

    const place = ({ id }: { id: number }) => id / stored.length - 0.5;
    const mean = (values: number[]) => values.reduce((sum, value) => sum + value) / values.length;
    const [real, added] = [stored.filter((row) => row.plain), stored.filter((row) => !row.plain)];
    const source = real.map((row) => Number(row.plain![0]) / 2000 - 0.5);
    // Each bound is over six standard deviations.
    expect(Math.abs(12 * mean(real.map((row, index) => place(row) * source[index])))).toBeLessThan(0.15);
    expect(Math.abs(12 * mean(source.slice(1).map((value, index) => value * source[index])))).toBeLessThan(0.15);
    expect(mean(source.slice(1).map((value, index) => Number(value > source[index])))).toBeCloseTo(0.5, 1);
    expect(Math.abs(mean(added.map(place)))).toBeLessThan(2 / Math.sqrt(added.length));
  });

  it('a long column has length classes, which added cells follow, unless padding is full', async () => {
    await owner.run(`CREATE TABLE skewed AS SELECT n / 2 AS pair, n / 2 % 2 AS side,
      n || repeat('x', CASE WHEN n % 10 = 0 THEN 900 ELSE 1 END) AS body FROM generate_series(1, 2000) AS n`);
    const { lengthClasses } = await encrypt({ ...on('skewed'), maxOverhead: 'none' });
    expect(lengthClasses).toEqual([{ column: 'body', widths: [64, 912] }]);
    const added = (await readStoredRows(world, 'skewed', ['body'])).filter((row) => !row.plain);
    expect(added.filter(({ cipher }) => cipher[0].length > 500).length / added.length).toBeCloseTo(0.1, 1);

    expect((await encrypt({ ...on('skewed'), padding: 'full' })).lengthClasses).toEqual([]);
    expect(await provider.count('(SELECT DISTINCT length(body) FROM f2_encrypted.skewed) AS lengths')).toBe(1);
  });

  it('fake pieces of a column with length classes still share one ciphertext', async () => {
    await owner.run(`CREATE TABLE long_pairs AS SELECT n AS id, n / 2 % 2 AS side,
      n / 2 || repeat('x', CASE WHEN n / 2 % 8 = 0 THEN 900 ELSE 1 END) AS body FROM generate_series(0, 99) AS n`);
    expect((await encrypt(on('long_pairs'))).lengthClasses).toHaveLength(1);
    await expectStoredPromises(world, 'long_pairs', ['id', 'side', 'body']);
  });
});
