import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { Random } from '../../dev/tables/random.js';
import { columnsOf, firstColumns, only, setOf } from '../../src/profile/column-set.js';
import { profileInMemory } from '../../src/profile/memory/in-memory.js';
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
