import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { columnsOf, firstColumns, isSubset, only } from '../../../src/core/fds/column-set.js';
import { profileInMemory } from '../../../src/core/fds/memory/in-memory.js';
import { bcnfViolations, thirdNormalForm } from '../../../src/work/discover/normalize.js';
import { codedOf } from '../../support/batches.js';
import { bruteForce, tables } from '../../support/brute-force.js';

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
