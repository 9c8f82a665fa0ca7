import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { Random } from '../../../dev/tables/random.js';
import { columnsOf, firstColumns, only, setOf } from '../../../src/core/fds/column-set.js';
import { profileInMemory } from '../../../src/core/fds/memory/in-memory.js';
import { Profile } from '../../../src/core/fds/profile.js';
import { codedOf } from '../../support/batches.js';
import { bitsOf, bruteForce, tables } from '../../support/brute-force.js';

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

  it('gives exactly the short FDs, keys and MASs when left sides are bounded', async () => {
    const property = fc.asyncProperty(tables(60, 7), fc.nat(4), async ({ rows, width }, maxLhs) => {
      const { fds, keys, mas } = bruteForce(rows, width);
      const size = (set: number) => bitsOf(set).length;
      const short = {
        fds: fds.filter(({ lhs }) => size(lhs) <= maxLhs),
        keys: keys.filter((key) => size(key) <= maxLhs),
        mas: mas.filter((set) => size(set) < maxLhs),
      };
      const table = codedOf(rows, width);
      for (const profile of [await profileInMemory(table, { maxLhs }), (await profileInMemory(table)).upTo(maxLhs)]) {
        expect(inOracleTerms(profile)).toMatchObject(short);
        expect(profile.holdsKey(firstColumns(width))).toBe(short.keys.length > 0);
      }
    });
    await fc.assert(property, { seed: 4, numRuns: 300 });
  });

  it('agrees with brute force on tables that are, or nearly are, made of lone pieces', async () => {
    const piece = fc.record({ set: fc.nat(31), size: fc.integer({ min: 1, max: 4 }) });
    const strayCopy = fc.tuple(fc.nat(), fc.nat(), fc.nat(4));
    const inputs = [fc.array(piece, { minLength: 1 }), fc.array(strayCopy, { maxLength: 2 }), fc.boolean()] as const;
    const property = fc.asyncProperty(...inputs, async (pieces, strays, surveyFirst) => {
      const rows = pieces.flatMap(({ set, size }, at) =>
        Array.from({ length: size }, (_, row) => [
          ...[0, 1, 2, 3, 4].map((column) => (set & (1 << column) ? `${at}` : `${at}.${row}`)),
          'constant',
        ]),
      );
      for (const [from, to, column] of strays) rows[to % rows.length][column] = rows[from % rows.length][column];
      const profile = await profileInMemory(codedOf(rows, 6, surveyFirst), { allPairsLimit: 0 });
      expect(inOracleTerms(profile)).toEqual(bruteForce(rows, 6));
    });
    await fc.assert(property, { seed: 5, numRuns: 400 });
  });

  it('profiles lone pieces without listing their 2³⁰ keys', async () => {
    const rows = Array.from({ length: 2000 }, (_, row) =>
      Array.from({ length: 60 }, (_, column) => (row < 60 && column >> 1 !== row >> 1 ? `pair ${row >> 1}` : row)),
    );
    expect((await profileInMemory(codedOf(rows, 60))).mas()).toHaveLength(30);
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

  it('finds the short FDs of a table with too many max sets', async () => {
    const random = new Random(1);
    const rows = Array.from({ length: 700 }, () => Array.from({ length: 80 }, () => random.between(0, 1)));
    for (const row of rows) row[79] = row[3] + 2 * row[70];
    expect((await profileInMemory(codedOf(rows, 80), { maxLhs: 3 })).dependencies()).toEqual([
      { lhs: only(79), targets: setOf([3, 70]) },
      { lhs: setOf([3, 70]), targets: only(79) },
    ]);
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
