import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { Random } from '../../../dev/tables/random.js';
import { profileInMemory } from '../../../src/core/fds/memory/in-memory.js';
import { ColumnNames } from '../../../src/work/discover/suggest/column-names.js';
import { suggestSchema } from '../../../src/work/discover/suggest/suggest.js';
import { codedOf } from '../../support/batches.js';
import type { Rows } from '../../support/brute-force.js';
import { generate, likeness, SAMPLES, widen } from './sample-schemas.js';

const profileOf = (rows: Rows, width: number, maxLhs = 4) => profileInMemory(codedOf(rows, width), { maxLhs });
const suggest = async (columns: string[], rows: Rows, table = 't') =>
  suggestSchema(table, columns, await profileOf(rows, columns.length));

describe.each(Object.entries(SAMPLES))('a database named in %s', (_, sample) => {
  const tables = generate(sample.tables, 3);

  it.each(sample.joins)('gets %s back from their join', async (join) => {
    const [first, ...joined] = join.split(' ');
    const { columns, rows, originals } = widen(tables, first, joined);
    const profile = await profileOf(rows, columns.length);
    const score = (names: string[]) => {
      const { relations } = suggestSchema('t', names, profile);
      expect(relations.length).toBeLessThanOrEqual(originals.length + (names === columns ? 0 : 1));
      return likeness(
        originals,
        relations.map((relation) => relation.columns.map((name) => names.indexOf(name))),
      );
    };
    expect(score(columns)).toBeGreaterThan(0.9);
    expect(score(columns.map((_, at) => `c${at}`))).toBeGreaterThan(0.55);
  });

  it('leaves each of its tables whole', async () => {
    for (const [name, { columns, rows }] of Object.entries(tables))
      expect((await suggest(columns, rows, name)).relations).toMatchObject([{ name, columns }]);
  });
});

describe('a suggestion', () => {
  it('names its relations, keys and references, and gives its reasons', async () => {
    const tables = generate(SAMPLES['plain id'].tables, 1);
    const { columns, rows } = widen(tables, 'users', ['accounts', 'plans']);
    const { relations, foreignKeys } = await suggest(columns, rows, 'report');
    expect(relations.map(({ name, key }) => [name, ...key])).toEqual([
      ['report_main', 'id'],
      ['report_account', 'account_id'],
      ['report_plan', 'plan_id'],
    ]);
    expect(foreignKeys).toEqual([
      { relation: 'report_main', columns: ['account_id'], references: 'report_account' },
      { relation: 'report_account', columns: ['plan_id'], references: 'report_plan' },
    ]);
    expect(relations[2].reason).toMatch(/^plan_id repeats and determines 3 columns: .*plans_name is named after it/);
  });

  it('splits on a key of two columns', async () => {
    const random = new Random(1);
    const rows = Array.from({ length: 900 }, (_, line) => {
      const [part, vendor] = [random.between(1, 30), random.between(1, 5)];
      const offer = new Random(10 * part + vendor);
      const terms = [offer.between(1, 900), offer.between(1, 90), offer.between(1, 9)];
      return [line, part, random.between(1, 9), vendor, random.between(1, 3), ...terms, `part ${part}`];
    });
    const columns = 'line_id part_id quantity vendor_id state offer_cost offer_stock offer_days part_name'.split(' ');
    expect((await suggest(columns, rows)).relations.map((relation) => relation.columns.join(' '))).toEqual([
      'line_id part_id quantity vendor_id state',
      'part_id part_name',
      'part_id vendor_id offer_cost offer_stock offer_days',
    ]);
  });

  it("prefers a line's number to a column that completes the key by chance", async () => {
    const rows = Array.from({ length: 60 }, (_, n) => [Math.floor(n / 3), (7 * n) % 11, n % 3]);
    expect((await suggest(['deal_id', 'part_id', 'line_no'], rows)).relations[0].key).toEqual(['deal_id', 'line_no']);
  });

  it('finds tables whose columns are in any order', async () => {
    const { columns, rows, originals } = widen(generate(SAMPLES['prefixes and glued words'].tables, 1), 'deal', [
      'buyer',
      'land',
    ]);
    const order = [...columns.keys()].sort((a, b) => ((7 * a) % 11) - ((7 * b) % 11));
    const { relations } = await suggest(
      order.map((at) => columns[at]),
      rows.map((row) => order.map((at) => row[at])),
    );
    const found = relations.map((relation) => relation.columns.map((name) => columns.indexOf(name)));
    expect(likeness(originals, found)).toBeGreaterThan(0.9);
  });

  it('gives names that differ and fit, however long the table and its columns are named', async () => {
    const table = `${'é'.repeat(29)}_main`;
    const columns = [
      'id',
      ...['a', 'b'].flatMap((end) => ['id', 'name'].map((word) => `${'ü'.repeat(25)}${end}_${word}`)),
    ];
    const rows = Array.from({ length: 70 }, (_, n) => [n, n % 5, n % 5, n % 7, n % 7]);
    const names = (await suggest(columns, rows, table)).relations.map(({ name }) => name);
    expect(new Set([table, ...names]).size).toBe(4);
    expect(names.filter((name) => Buffer.byteLength(name) > 63)).toEqual([]);
  });

  it.each([
    ['strong', 'id customer_id CustomerID customerId customerid o_custkey id_cliente ss_item_sk customer_id_2'],
    ['weak', 'emp_no CountryCode deptno cod_producto'],
    ['none', 'paid is_valid amountpaid key_count num_items c7 名前 ?'],
  ])('takes these names for %s signs of an identifier', (marking, list) => {
    const names = new ColumnNames(list.split(' '));
    expect(names.names.filter((_, column) => names.marking(column) !== marking)).toEqual([]);
  });
});

describe('on random tables', () => {
  /** Each column is random, or a function of one or two earlier ones. NULLs, constants and duplicate rows come up. */
  const column = fc.record({
    from: fc.oneof(fc.constant([]), fc.array(fc.nat(), { minLength: 1, maxLength: 2 }), fc.tuple(fc.nat(2))),
    values: fc.constantFrom(1, 2, 3, 5, 8, 1000, 1000),
    name: fc.tuple(fc.constantFrom('a', 'bus', 'car', 'dog'), fc.constantFrom('id', 'id', 'no', 'name', 'size')),
  });
  const randomTable = fc
    .tuple(fc.array(column, { minLength: 1, maxLength: 12, size: 'max' }), fc.nat(50), fc.nat())
    .map(([specs, count, seed]) => {
      const random = new Random(seed);
      const rows: Rows = Array.from({ length: count }, () => []);
      specs.forEach(({ from, values }, at) => {
        const chosen = new Map<string, number | null>();
        rows.forEach((row, number) => {
          const cause = at > 0 && from.length > 0 ? from.map((other) => row[other % at]).join() : `${number}`;
          if (!chosen.has(cause)) chosen.set(cause, random.between(0, values - 1) || null);
          row.push(chosen.get(cause));
        });
      });
      return { rows, columns: specs.map(({ name }, at) => `${name.join('_')}_${at}`) };
    });

  it('the parts join into exactly the rows, and their keys and references hold', async () => {
    let splits = 0;
    const property = fc.asyncProperty(
      randomTable,
      fc.constantFrom(2, 3, Infinity),
      async ({ rows, columns }, maxLhs) => {
        const profile = await profileOf(rows, columns.length, maxLhs);
        const { relations, foreignKeys } = suggestSchema('t', columns, profile);
        const records = rows.map((row) => Object.fromEntries(columns.map((name, at) => [name, row[at]])));
        const textOf = (record: Record<string, unknown>, names: string[]) =>
          JSON.stringify(names.map((name) => record[name]));
        const parts = relations.map((relation, at) => {
          const all = records.map((record) => Object.fromEntries(relation.columns.map((name) => [name, record[name]])));
          return at === 0 ? all : [...new Map(all.map((part) => [JSON.stringify(part), part])).values()];
        });
        const joined = parts.reduce((left, right) =>
          left.flatMap((a) =>
            right
              .filter((b) => Object.keys(b).every((name) => !(name in a) || a[name] === b[name]))
              .map((b) => ({ ...a, ...b })),
          ),
        );
        expect(joined.map((record) => columns.map((name) => record[name]))).toEqual(rows);

        relations.forEach(({ key, columns: own }, at) => {
          expect(own).toEqual(expect.arrayContaining(key));
          if (at > 0 || key.length > 0)
            expect(new Set(parts[at].map((part) => textOf(part, key))).size).toBe(parts[at].length);
        });
        expect(foreignKeys.map(({ references }) => references)).toEqual(relations.slice(1).map(({ name }) => name));
        for (const { relation, columns: held } of foreignKeys)
          expect(relations.find(({ name }) => name === relation)!.columns).toEqual(expect.arrayContaining(held));
        // However the profile was come by, as from a ciphertext's other pairs of rows.
        const full = await profileOf(rows.toReversed(), columns.length, Infinity);
        expect(suggestSchema('t', columns, full.upTo(maxLhs)).relations).toEqual(relations);
        splits += relations.length - 1;
      },
    );
    await fc.assert(property, { seed: 6, numRuns: 600 });
    expect(splits).toBeGreaterThan(200);
  });
});
