import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { Random } from '../../dev/tables/random.js';
import { columnsOf, firstColumns, isSubset, only, setOf } from '../../src/profile/column-set.js';
import { profileInMemory } from '../../src/profile/in-memory.js';
import { bcnfViolations, thirdNormalForm } from '../../src/profile/normalize.js';
import { Profile } from '../../src/profile/profile.js';
import { codedOf } from '../support/batches.js';
import { bruteForce, tables } from '../support/brute-force.js';

const rising = (sets: bigint[]) => sets.map(Number).sort((a, b) => a - b);

function inOracleTerms(profile: Profile) {
  const sidesOf = (target: number) =>
    rising(profile.dependencies().flatMap(({ lhs, targets }) => (targets & only(target) ? [lhs] : [])));
  return {
    mas: rising(profile.mas()),
    witnessSets: rising(profile.witnessSets()),
    keys: sidesOf(profile.columnCount),
    fds: [...Array(profile.columnCount).keys()].flatMap((rhs) => sidesOf(rhs).map((lhs) => ({ lhs, rhs }))),
  };
}

describe('the in-memory profiler', () => {
  it.each([
    ['comparing all pairs', Infinity, false],
    ['guessing and proving', 0, false],
    ['guessing and proving, with lone cells set aside', 0, true],
  ])('agrees with brute force when %s', async (_, allPairsLimit, surveyFirst) => {
    const property = fc.asyncProperty(tables(60, 7), async ({ rows, width }) => {
      const profile = await profileInMemory(codedOf(rows, width, surveyFirst), { allPairsLimit });
      expect(inOracleTerms(profile)).toEqual(bruteForce(rows, width));
    });
    await fc.assert(property, { seed: 1, numRuns: 300 });
  });

  it('finds the one pair that refutes an FD among 30,000 rows', async () => {
    const rows = Array.from({ length: 30_000 }, (_, n) => [n % 5000, n === 29_321 ? 'odd one' : n % 50, n % 10]);
    const profile = await profileInMemory(codedOf(rows, 3));
    expect(inOracleTerms(profile).fds).toEqual([
      { lhs: 0b001, rhs: 2 },
      { lhs: 0b010, rhs: 2 },
    ]);
  });

  it('gives the same answer when the columns lie past the 32nd and the 64th', async () => {
    const places = [0, 31, 32, 63, 69];
    const property = fc.asyncProperty(tables(40), async ({ rows, width }) => {
      fc.pre(rows.length > 1);
      const wide = rows.map((row) =>
        Array.from({ length: 70 }, (_, column) => row[places.indexOf(column)] ?? `${row[places.indexOf(column)]}`),
      );
      const profile = await profileInMemory(codedOf(wide, 70), { allPairsLimit: 0 });
      const used = places.slice(0, width);
      const narrow = (set: bigint) =>
        setOf(columnsOf(set).flatMap((column) => (used.includes(column) ? [used.indexOf(column)] : [])));
      const truth = bruteForce(rows, width);
      expect(rising(profile.witnessSets().map(narrow))).toEqual(truth.witnessSets);
      expect(
        rising(profile.dependencies().flatMap(({ lhs, targets }) => (targets & profile.identity ? [narrow(lhs)] : []))),
      ).toEqual(truth.keys);
    });
    await fc.assert(property, { seed: 2, numRuns: 60 });
  });

  it('tells apart long values that differ only at their end', async () => {
    const [a, b] = ['a', 'b'].map((end) => 'x'.repeat(500) + end);
    expect(codedOf([[a], [b], [a]], 1).columns[0].codes).toEqual(Int32Array.of(0, 1, 0));
  });

  it('refuses a table with too many max sets, and points to --fd-columns', async () => {
    const random = new Random(1);
    const rows = Array.from({ length: 700 }, () => Array.from({ length: 80 }, () => random.between(0, 1)));
    await expect(profileInMemory(codedOf(rows, 80))).rejects.toThrow(/50,000 max sets.*--fd-columns/);
  });

  it('refuses to list more FDs than the limit', () => {
    // Each of 21 pairs of columns is missing from one agree set, so there are 2²¹ keys.
    const profile = new Profile(
      42,
      Array.from({ length: 21 }, (_, pair) => firstColumns(42) & ~(3n << BigInt(2 * pair))),
    );
    expect(() => profile.dependencies()).toThrow(/1,000,000 minimal FDs.*--fd-columns/);
  });
});

describe('normalization', () => {
  it('finds the FD that breaks BCNF, and splits it off', async () => {
    const rows = Array.from({ length: 30 }, (_, id) => [id, id % 6, id % 3]);
    const profile = await profileInMemory(codedOf(rows, 3));
    expect(bcnfViolations(profile)).toEqual([{ lhs: 0b010n, targets: 0b100n }]);
    expect(thirdNormalForm(profile)).toEqual([
      { key: 0b001n, columns: 0b011n },
      { key: 0b010n, columns: 0b110n },
    ]);
  });

  it('gives relations that join without loss, keep every FD and are in 3NF', async () => {
    const property = fc.asyncProperty(tables(14, 6), async ({ rows, width }) => {
      const relations = thirdNormalForm(await profileInMemory(codedOf(rows, width)));
      const fds = bruteForce(rows, width).fds.map(({ lhs, rhs }) => ({ lhs: BigInt(lhs), rhs: only(rhs) }));
      const closure = (set: bigint) => fds.reduce((all, { lhs, rhs }) => (isSubset(lhs, set) ? all | rhs : all), set);

      const distinct = (set: bigint) => [
        ...new Set(rows.map((row) => JSON.stringify(Object.fromEntries(columnsOf(set).map((c) => [c, row[c]]))))),
      ];
      const joined = relations.reduce(
        (tuples, { columns }) =>
          tuples.flatMap((tuple) =>
            distinct(columns)
              .map((text) => JSON.parse(text))
              .filter((part) =>
                Object.keys(part).every((column) => !(column in tuple) || tuple[column] === part[column]),
              )
              .map((part) => ({ ...tuple, ...part })),
          ),
        [{}] as Record<string, unknown>[],
      );
      expect(joined.map((tuple) => JSON.stringify(tuple)).sort()).toEqual(distinct(firstColumns(width)).sort());

      for (const { lhs, rhs } of fds) {
        let reached = lhs;
        for (let round = 0; round < width; round++)
          for (const { columns } of relations) reached |= closure(reached & columns) & columns;
        expect(isSubset(rhs, reached)).toBe(true);
      }
      for (const { columns } of relations) {
        const isSuperkey = (set: bigint) => isSubset(columns, closure(set));
        const subsets = [...Array(2 ** width).keys()].map(BigInt).filter((set) => isSubset(set, columns));
        const keys = subsets.filter(
          (set) => isSuperkey(set) && !columnsOf(set).some((column) => isSuperkey(set & ~only(column))),
        );
        const local = fds.filter(({ lhs, rhs }) => isSubset(lhs | rhs, columns));
        expect(local.filter(({ lhs, rhs }) => !isSuperkey(lhs) && !keys.some((key) => key & rhs))).toEqual([]);
      }
    });
    await fc.assert(property, { seed: 3, numRuns: 200 });
  });
});
