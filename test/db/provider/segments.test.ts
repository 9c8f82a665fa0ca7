import fc from 'fast-check';
import { expect, it } from 'vitest';
import { PAGE_ENTRIES } from '../../../src/db/provider/lookup-index/index-keys.js';
import { firstToMerge } from '../../../src/db/provider/lookup-index/segments.js';

/** The sizes after each delta, and the entries that were written in all. */
function play(rows: number, deltas: { inserted: number; deleted: number }[]) {
  const sizes = [rows];
  let written = 0;
  const states = deltas.map(({ inserted, deleted }) => {
    rows += inserted - Math.min(rows, deleted);
    const merged = sizes.splice(firstToMerge(sizes, inserted, rows));
    if (merged.length > 0 || inserted > 0) {
      sizes.push(
        Math.min(
          rows,
          merged.reduce((total, size) => total + size, inserted),
        ),
      );
      written += sizes.at(-1)!;
    }
    return { rows, sizes: [...sizes] };
  });
  return { states, written };
}

it('segments stay few, have room for every row, and take at most twice that', () => {
  const deltas = fc.array(fc.record({ inserted: fc.nat(5000), deleted: fc.nat(5000) }), { maxLength: 60, size: 'max' });
  const property = fc.property(fc.nat(100_000), deltas, (first, changes) => {
    for (const { rows, sizes } of play(first, changes).states) {
      const total = sizes.reduce((sum, size) => sum + size);
      expect(total >= rows && total <= 2 * rows + PAGE_ENTRIES).toBe(true);
      expect(sizes.slice(1).every((size, at) => sizes[at] > 2 * size)).toBe(true);
    }
  });
  fc.assert(property, { seed: 1, numRuns: 100 });
});

it('a thousand deltas of 0.1% write each entry a few times, and not the index a thousand times', () => {
  const { written } = play(3_000_000, Array(1000).fill({ inserted: 3000, deleted: 3000 }));
  expect(written / 3_000_000).toBeLessThan(10);
});
