import { expect, it } from 'vitest';
import { Random } from '../../../dev/tables/random.js';
import { classesOf, type CodedRows } from '../../../src/work/clean/rules/classes.js';
import { type Claim, judgeRules } from '../../../src/work/clean/rules/judge-rules.js';
import { withoutConflicts } from '../../../src/work/clean/votes/conflicts.js';
import { elect } from '../../../src/work/clean/votes/elect.js';
import { resembles } from '../../../src/work/clean/votes/resemblance.js';

/** 0 is NULL. */
function tableOf(rows: number[][]) {
  const table: CodedRows = {
    rowCount: rows.length,
    column: (column) => ({ codes: Int32Array.from(rows, (row) => row[column]), codeCount: 10_000 }),
    classes: (columns) => classesOf(table, columns),
  };
  return table;
}

const pause = async () => {};
const judge = (rows: number[][], claims: Claim[], minStrength = 0.8) =>
  judgeRules(tableOf(rows), claims, { minStrength, unchangeable: [] }, pause);
const rule = (lhs: number, rhs: number, claimed?: number) => ({ lhs: [lhs], rhs, claimed });

/** The repairs that need no resemblance, as [row, column, likely value]. */
async function repairsOf(rows: number[][], claims: Claim[]) {
  const found = await elect(tableOf(rows), await judge(rows, claims), pause);
  const believed = Int32Array.from(Array(found.count).keys())
    .filter((at) => !found.doubtful.items[at])
    .sort((a, b) => found.rows.items[a] - found.rows.items[b]);
  return Array.from(withoutConflicts(tableOf(rows), found, believed), (at) => {
    const column = found.columns.items[at];
    return [found.rows.items[at], column, rows[found.models.items[at]][column]];
  });
}

/** 100 entities of 10 rows, each with `width` columns that go one to one. */
const entities = (width: number) =>
  Array.from({ length: 1000 }, (_, row) => Array<number>(width).fill(1 + Math.floor(row / 10)));

it('rules measure as they do by brute force, for left sides of any length', async () => {
  for (let seed = 0; seed < 40; seed++) {
    const random = new Random(seed);
    const rows = Array.from({ length: random.between(0, 60) }, () =>
      [5, 3, 2, 4].map((most) => random.between(0, most)),
    );
    const claims = [[], [0], [0, 1], [0, 1, 2]].map((lhs) => ({ lhs, rhs: 3 }));
    for (const { lhs, trials, violations, missing } of await judge(rows, claims)) {
      const groups = new Map<string, number[]>();
      for (const row of rows.filter((each) => lhs.every((column) => each[column] !== 0))) {
        const key = lhs.map((column) => row[column]).join();
        groups.set(key, [...(groups.get(key) ?? []), row[3]]);
      }
      const expected = { trials: 0, violations: 0, missing: 0 };
      for (const values of groups.values()) {
        const known = values.filter((value) => value !== 0);
        if (values.length < 2 || known.length === 0) continue;
        expected.trials += known.length;
        expected.missing += values.length - known.length;
        expected.violations +=
          known.length - Math.max(...known.map((value) => known.filter((each) => each === value).length));
      }
      expect({ trials, violations, missing }).toEqual(expected);
    }
  }
});

it('a claim is dropped if it is false, overstated, scarce or a coincidence', async () => {
  const rows = entities(2).map(([id, name], row) => [
    id,
    row % 100 === 0 ? 5000 + row : name,
    1 + (row % 7),
    // It lumps a row of another entity in with every ten.
    1 + Math.floor((row + 1) / 10),
    row < 6 ? 1 : 10 + row,
    row % 10 < 3 ? 2000 + row : id,
  ]);
  const claims = [rule(0, 1, 1), rule(2, 1), rule(3, 1), rule(4, 1), rule(0, 5, 0.95)];
  const verdicts = (await judge(rows, claims)).map(({ verdict }) => verdict);
  expect(verdicts).toEqual(['kept', 'weak', 'chance', 'scarce', 'overstated']);
  const modest = async (minStrength: number) => (await judge(rows, [rule(0, 5, 0.5)], minStrength))[0].verdict;
  expect([await modest(0.8), await modest(0.4)]).toEqual(['weak', 'kept']);
});

it.each([
  ['a clear majority', [7, 7, 7, 8], [[1003, 1, 7]]],
  ['a missing value', [7, 7, 0], [[1002, 1, 7]]],
  ['a tie', [7, 7, 8, 8], []],
  ['no value twice', [7, 8, 9], []],
  ['a slight lead', [7, 7, 7, 8, 8], []],
  ['no more than half', [7, 7, 8, 9], []],
  ['a value among NULLs', [0, 0, 0, 7], []],
  ['a second value that is too frequent for a slip', [...Array(20).fill(7), ...Array(8).fill(8)], []],
])('in a class with %s', async (_, values: number[], repairs) => {
  const rows = [...entities(2), ...values.map((value) => [500, value && value + 1000])];
  const expected = repairs.map(([row, column, value]) => [row, column, value + 1000]);
  expect(await repairsOf(rows, [rule(0, 1)])).toEqual(expected);
});

it('a wrong left side is repaired itself, and not all that it determines', async () => {
  const rows = entities(4);
  rows[5][0] = 50;
  const fromId = [rule(0, 1), rule(0, 2), rule(0, 3)];
  expect(await repairsOf(rows, fromId)).toEqual([]);
  expect(await repairsOf(rows, [...fromId, rule(1, 0), rule(1, 2), rule(1, 3)])).toEqual([[5, 0, 1]]);
});

it('of two cells that accuse each other, neither is repaired unless only one column has other errors', async () => {
  const rows = entities(2);
  const bothWays = [rule(0, 1), rule(1, 0)];
  rows[5][1] = 50;
  expect(await repairsOf(rows, bothWays)).toEqual([]);
  const typos = [100, 200, 300, 400];
  for (const row of typos) rows[row][1] = 5000 + row;
  expect(await repairsOf(rows, bothWays)).toEqual([5, ...typos].map((row) => [row, 1, rows[row][0]]));
});

it('rows that another column singles out are exceptions, and rows with two wrong cells are not', async () => {
  const claims = [rule(0, 1), rule(0, 2)];
  const abroad = entities(1).map(([id], row) => (row % 50 === 7 ? [id, 2000 + id, 2] : [id, id, 1]));
  abroad[3][1] = 5000;
  expect(await repairsOf(abroad, [rule(0, 1), rule(2, 1)])).toEqual([[3, 1, 1]]);
  const garbled = entities(3).map((cells, row) => (row % 50 === 7 ? [cells[0], 2000 + row, 3000 + row] : cells));
  expect(await repairsOf(garbled, claims)).toHaveLength(40);
});

it('rare values that gather in some classes, and win in none, are no errors', async () => {
  const rows = entities(1).map(([id], row) => [id, id <= 10 && row % 10 < 3 ? 2 : 1]);
  const more = Array.from({ length: 60 }, (_, row) => [500, row < 28 ? 2 : 1]);
  expect(await judge([...rows, ...more], [rule(0, 1)])).toMatchObject([{ verdict: 'kept', isBlind: true }]);
});

it('the rare value of a nearly constant column is no error', async () => {
  const rows = entities(1).map(([id], row) => [id, row % 37 === 0 ? 2 : 1]);
  expect((await judge(rows, [rule(0, 1)]))[0].verdict).toBe('kept');
  expect(await repairsOf(rows, [rule(0, 1)])).toEqual([]);
});

it('typos resemble their words, and codes, numbers and opposites do not', () => {
  const typos = [
    'Lisbom|Lisbon',
    'LISBON |Lisbon',
    'Lsibon|Lisbon',
    'New-York|New York',
    'opxn ordxrs|open orders',
    'Zürih|Zürich',
  ];
  const others = [
    'UK|US',
    'type B|type A',
    '2024|2025',
    '-1.5|15',
    'A+|A-',
    'inactive|active',
    'female|male',
    'f|t',
    'room 12|room 13',
    '|none',
  ];
  const judged = (pair: string) => resembles(...(pair.split('|') as [string, string]));
  expect(typos.filter((pair) => !judged(pair))).toEqual([]);
  expect(others.filter(judged)).toEqual([]);
});
