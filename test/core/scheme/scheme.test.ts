import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { listAt, listCount } from '../../../src/core/rows/int-list.js';
import { classSize } from '../../../src/core/scheme/classes.js';
import { groupClasses } from '../../../src/core/scheme/group.js';
import { makePlan } from '../../../src/core/scheme/make-plan.js';
import { NONE, type Plan, totalOf } from '../../../src/core/scheme/plan.js';
import { budgetFor, type SchemeSettings } from '../../../src/core/scheme/settings.js';
import { bestSplit } from '../../../src/core/scheme/split.js';
import { reviseWitnesses } from '../../../src/core/scheme/witnesses.js';
import { type Rows, tables } from '../../support/brute-force.js';
import { expectPromises } from '../../support/promises.js';
import { inputOf } from './input.js';

/** The table that a plan describes, with a label of one length for each ciphertext. */
function realize(plan: Plan, rows: Rows, width: number, constants: bigint) {
  let fresh = 0;
  const cipherOf = (piece: number) =>
    Array.from({ length: width }, (_, column) => {
      if (constants & (1n << BigInt(column))) return 'constant';
      const covers = piece !== NONE && plan.sets[plan.pieces.sets[piece]].columns.includes(column);
      return (covers ? `piece ${piece}` : `${fresh++}`).padEnd(20);
    });
  return [
    ...rows.map((plain, row) => ({ plain, cipher: cipherOf(plan.carried[plan.memberRows.indexOf(row)] ?? NONE) })),
    ...Array.from(plan.added.pieces, (piece) => ({ cipher: cipherOf(piece) })),
  ];
}

const repeat = (...classes: [string[], number][]) => classes.flatMap(([values, size]) => Array(size).fill(values));

describe('grouping', () => {
  it("forms the paper's two groups, one of which needs a fake class", async () => {
    const rows = repeat([['a1', 'b1'], 5], [['a1', 'b2'], 4], [['a2', 'b2'], 3], [['a2', 'b1'], 2], [['a3', 'b3'], 2]);
    const [classes] = (await inputOf(rows, 2)).classes.byMas;
    const groups = groupClasses(classes, 3);
    const named = [0, 1].map((group) =>
      Array.from(listAt(groups, group), (index) => classes.valuesOf(index).join('')).sort(),
    );
    expect(listCount(groups)).toBe(2);
    expect(named).toEqual([
      ['a1b2', 'a2b1', 'a3b3'],
      ['a1b1', 'a2b2'],
    ]);
  });

  it('puts every class in one group of at most k that differ in every column, smallest first', async () => {
    const property = fc.asyncProperty(tables(300, 3), fc.integer({ min: 2, max: 8 }), async ({ rows, width }, k) => {
      for (const classes of (await inputOf([...rows, ...rows], width)).classes.byMas) {
        const groups = groupClasses(classes, k);
        expect([...groups.items].sort((a, b) => a - b)).toEqual([...Array(listCount(classes.members)).keys()]);
        for (let index = 0; index < listCount(groups); index++) {
          const group = [...listAt(groups, index)];
          const sizes = group.map((member) => classSize(classes, member));
          expect(sizes).toEqual(sizes.toSorted((a, b) => a - b).slice(0, k));
          const values = group.flatMap((member) =>
            classes.valuesOf(member).map((value, column) => `${column} ${value}`),
          );
          expect(new Set(values).size).toBe(values.length);
        }
      }
    });
    await fc.assert(property, { seed: 4, numRuns: 60 });
  });

  it('fills every group when no classes collide', async () => {
    const rows = Array.from({ length: 2000 }, (_, n) => [n >> 1, n >> 1]);
    expect(listCount(groupClasses((await inputOf(rows, 2)).classes.byMas[0], 5))).toBe(200);
  });
});

describe('the split point', () => {
  it("counts the fake pieces that the paper's bound forgets, and so splits only where it pays", () => {
    expect(bestSplit([2, 5], 2, 0.5)).toEqual({ point: 2, frequency: 5, fakePieces: 0, addedRows: 3 });
    expect(bestSplit([2, 3, 5], 2, 0.5)).toEqual({ point: 2, frequency: 3, fakePieces: 0, addedRows: 2 });
    expect(bestSplit([4], 2, 0.5)).toEqual({ point: 0, frequency: 2, fakePieces: 2, addedRows: 4 });
  });

  it('costs what an exhaustive search over every subset of classes finds', () => {
    const sizes = fc
      .array(fc.integer({ min: 2, max: 40 }), { minLength: 1, maxLength: 7 })
      .map((all) => all.sort((a, b) => a - b));
    const property = fc.property(
      sizes,
      fc.integer({ min: 1, max: 5 }),
      fc.constantFrom(0.5, 0.34, 0.2, 0.1),
      (group, factor, alpha) => {
        const costs = Array.from({ length: 2 ** group.length }, (_, subset) => {
          const pieces = group.map((size, index) => (subset & (1 << index) ? Math.min(factor, size) : 1));
          const frequency = Math.max(2, ...group.map((size, index) => Math.ceil(size / pieces[index])));
          let ciphertexts = pieces.reduce((sum, count) => sum + count);
          while (Math.max(...pieces) / ciphertexts > alpha + 1e-12) ciphertexts++;
          return ciphertexts * frequency - group.reduce((sum, size) => sum + size);
        });
        expect(bestSplit(group, factor, alpha).addedRows).toBe(Math.min(...costs));
      },
    );
    fc.assert(property, { seed: 5, numRuns: 3000 });
  });
});

describe('a plan', () => {
  const settings = fc.record({
    alpha: fc.constantFrom(0.5, 0.34, 0.2, 0.1),
    split: fc.constantFrom(1, 2, 2, 3, 'all'),
    maxOverhead: fc.constantFrom(0, 5, 'none'),
  }) as fc.Arbitrary<SchemeSettings>;

  it('keeps P1, P3 and P5, and every reason for adding a row occurs', async () => {
    const reasons = new Set();
    const property = fc.asyncProperty(tables(50), settings, async ({ rows, width }, chosen) => {
      const input = await inputOf(rows, width);
      const plan = makePlan(input, chosen);
      const stored = realize(plan, rows, width, input.constants);
      expectPromises(rows, stored, width, {
        ...chosen,
        maxOverhead: chosen.maxOverhead === 'none' ? 'none' : `${chosen.maxOverhead}%`,
      });
      expect(totalOf(plan.counts)).toBe(stored.length - rows.length);
      if (chosen.maxOverhead === 'none' && chosen.split !== 'all')
        expect(plan.groups.kept).toBe(plan.groups.considered);
      for (const [reason, count] of Object.entries(plan.counts)) if (count > 0) reasons.add(reason);
    });
    await fc.assert(property, { seed: 6, numRuns: 500 });
    expect(reasons.size).toBe(5);
  });

  it('gives up groups when their filler would not fit the budget', async () => {
    // The pairs group for free, but taking them would leave "common" as nearly all of the cells that occur once.
    const pairs = Array.from({ length: 3000 }, (_, n) => [`k${n >> 1}`, `v${n >> 1}`]);
    const rows = [...pairs, ...Array.from({ length: 2000 }, (_, n) => [`lone${n}`, 'common'])];
    const input = await inputOf(rows, 2);
    const plan = makePlan(input, { alpha: 0.2, split: 2, maxOverhead: 5 });
    expect(plan.counts.filler).toBeGreaterThan(900);
    expect(plan.groups.kept).toBeLessThan(plan.groups.considered);
    expectPromises(rows, realize(plan, rows, 2, 0n), 2, {});
  });

  it('gives a row one piece, and a stand-in for the other, though their MASs are disjoint', async () => {
    const rows = [
      [1, 1],
      [1, 2],
      [2, 1],
      [2, 2],
    ];
    const plan = makePlan(await inputOf(rows, 2), { alpha: 0.5, split: 1, maxOverhead: 'none' });
    expect(plan.carried.filter((piece) => piece !== NONE)).toHaveLength(4);
    expect([plan.counts.conflict, totalOf(plan.counts)]).toEqual([4, 4]);
  });
});

it('gives a small table a budget of 1,000 rows or its own row count, whichever is less', () => {
  const budget = (maxOverhead: number, rows: number) => budgetFor({ alpha: 0.2, split: 2, maxOverhead }, rows);
  expect([0, 8, 1000, 5000, 100_000].map((rows) => budget(5, rows))).toEqual([0, 8, 1000, 1000, 5000]);
  expect([budget(0, 8), budget(300, 8)]).toEqual([0, 24]);
});

it('revises stored witness pairs, and trims them to a budget that has shrunk', () => {
  const stored = [
    { set: 'a', rows: [1, 2, 3, 4, 5, 6] },
    { set: 'gone', rows: [7, 8] },
    { set: 'b', rows: [9, 10, 11, 12] },
  ];
  expect(reviseWitnesses(stored, ['a', 'b', 'new'], 3)).toEqual({
    kept: [
      { set: 'a', rows: [1, 2, 3, 4] },
      { set: 'b', rows: [9, 10] },
    ],
    dropped: [5, 6, 7, 8, 11, 12],
    missing: ['new'],
  });
});
