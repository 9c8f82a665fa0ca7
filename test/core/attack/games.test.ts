import { createHash } from 'node:crypto';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { CellLog } from '../../../src/core/attack/cell-log.js';
import { playGames } from '../../../src/core/attack/play-games.js';
import { RecordPiles } from '../../../src/core/attack/record-piles.js';
import { refineColours } from '../../../src/core/attack/refine-colours.js';
import { batchOf } from '../../support/batches.js';
import { byPattern, groupBy, stableColours } from '../../support/brute-force.js';
import type { StoredRow } from '../../support/promises.js';

function listsOf(neighbours: number[][]) {
  const starts = new Int32Array(neighbours.length + 1);
  neighbours.forEach((others, node) => (starts[node + 1] = starts[node] + others.length));
  return { starts, items: Int32Array.from(neighbours.flat()) };
}

const partitionOf = (colours: ArrayLike<unknown>) =>
  groupBy([...Array(colours.length).keys()], (node) => colours[node]);

describe('colour refinement', () => {
  it('gives the colours that recolouring in rounds does', () => {
    const graph = fc.integer({ min: 1, max: 14 }).chain((size) => {
      const node = fc.noBias(fc.nat(size - 1));
      return fc.tuple(
        fc.array(fc.constantFrom(0, 0, 0, 0, 3), { minLength: size, maxLength: size }),
        fc.array(fc.tuple(node, node), { maxLength: 2 * size, size: 'max' }),
      );
    });
    const property = fc.property(graph, ([labels, edges]) => {
      const neighbours = labels.map((_, node) => edges.flatMap(([a, b]) => (a === node ? [b] : b === node ? [a] : [])));
      const colours = refineColours(listsOf(neighbours), Int32Array.from(labels));
      expect(partitionOf(colours)).toEqual(partitionOf(stableColours(neighbours, labels)));
    });
    fc.assert(property, { seed: 1, numRuns: 2000 });
  });

  it("tells a long chain's links apart, reading each node's edges only a few times", () => {
    const size = 20_000;
    const chain = Array.from({ length: size }, (_, node) =>
      [node - 1, node + 1].filter((other) => other >= 0 && other < size),
    );
    const { starts, items } = listsOf(chain);
    let reads = 0;
    const counted = {
      starts,
      get items() {
        reads++;
        return items;
      },
    };
    const colours = refineColours(counted, new Int32Array(size));
    expect(new Set(colours).size).toBe(size / 2);
    expect(colours).toEqual(colours.toReversed());
    expect(reads).toBeGreaterThanOrEqual(size);
    expect(reads).toBeLessThan(size * Math.log2(size));
  });
});

describe('the games', () => {
  /** A stored field: four bytes for its length, a nonce that follows from `name`, and padding. */
  const fieldOf = (name: string, padding: number) =>
    `....${createHash('md5').update(name).digest('base64').slice(0, 12)}${'.'.repeat(padding)}`;

  function score(kinds: { column: number; rows: number[] }[][], stored: StoredRow[]) {
    const scores = kinds.map((alike) => {
      const real = alike.map(({ column, rows }) => rows.flatMap((row) => stored[row].plain?.[column] ?? []));
      const byValue = groupBy(
        real.filter((cells) => cells.length > 0),
        (cells) => cells[0],
      );
      return {
        size: alike.length,
        guess: Math.max(0, ...byValue.map((owned) => owned.length)) / alike.length,
        cells: Math.max(0, ...byValue.map((owned) => owned.flat().length)),
      };
    });
    return {
      guess: Math.max(0, ...scores.map(({ guess }) => guess)),
      cells: scores.reduce((sum, { cells }) => sum + cells, 0),
      patterns: scores.length,
      exposed: scores.reduce((sum, { guess, size }) => sum + (guess > 0.5 ? size : 0), 0),
    };
  }

  // A table is made of islands, some of them repeated. A cell of 0 occurs once, and the others are shared within the island.
  const row = fc.record({
    cells: fc.array(fc.noBias(fc.nat(3)), { minLength: 3, maxLength: 3 }),
    times: fc.constantFrom(1, 1, 2, 3),
  });
  const island = fc.record({ rows: fc.array(row, { minLength: 1, maxLength: 4 }), times: fc.constantFrom(1, 2, 3) });

  it('score every column as brute force does, on lone and joined pieces alike', async () => {
    const property = fc.asyncProperty(fc.array(island, { maxLength: 6 }), fc.boolean(), async (islands, inParts) => {
      let count = 0;
      const stored = islands
        .flatMap(({ rows, times }) => Array<typeof rows>(times).fill(rows))
        .flatMap((rows, at) =>
          rows
            .flatMap(({ cells, times }) => Array<number[]>(times).fill(cells))
            .map((cells) => ({
              cipher: cells.map((cell) =>
                fieldOf(cell === 0 ? `${count++}` : `${at} ${cell}`, cell === 3 ? at % 2 : 0),
              ),
              plain: count++ % 5 === 0 ? undefined : cells.map((cell) => `v${(at + cell) % 4}`),
            })),
        );
      const log = new CellLog(3, inParts ? 400_000 : stored.length);
      log.add(
        batchOf(
          stored.map(({ cipher }) => cipher),
          3,
        ),
        batchOf(
          stored.map(({ plain }) => plain ?? ['', '', '']),
          3,
        ),
        Int32Array.from(stored, ({ plain }) => (plain ? 1 : -1)),
      );
      const played = await playGames(log, 0.5, () => Promise.resolve());

      const patterns = byPattern(stored.map(({ cipher }) => cipher));
      played.forEach(({ byPattern: found, once, repeated, plain }, column) => {
        expect(found).toEqual(
          score(
            patterns.filter(([first]) => first.column === column),
            stored,
          ),
        );
        const ciphertexts = groupBy([...stored.keys()], (at) => stored[at].cipher[column]).map((rows) => ({
          column,
          rows,
        }));
        const byFrequency = groupBy(ciphertexts, ({ rows }) => rows.length);
        expect(
          score(
            byFrequency.filter(([{ rows }]) => rows.length === 1),
            stored,
          ),
        ).toMatchObject(once);
        expect(
          score(
            byFrequency.filter(([{ rows }]) => rows.length > 1),
            stored,
          ),
        ).toMatchObject(repeated);
        const values = groupBy(
          stored.filter((each) => each.plain),
          (each) => each.plain![column],
        );
        expect(plain.flatMap(({ frequency, values: times }) => Array(times).fill(frequency))).toEqual(
          values.map(({ length }) => length).sort((a, b) => a - b),
        );
      });
    });
    await fc.assert(property, { seed: 2, numRuns: 400 });
  });
});

it('piles give back whole records in order, from memory and from the scratch file', () => {
  const piles = new RecordPiles(2);
  const sizes = Array.from({ length: 900 }, (_, n) => (n % 100 === 0 ? 70_000 : 5000 + n));
  sizes.forEach((size, n) => piles.add(n % 2, new Int32Array(size).fill(n)));
  for (const pile of [0, 1]) {
    const seen = [];
    for (const words of piles.read(pile)) {
      for (let at = 0; at < words.length; at += sizes[words[at]])
        seen.push([words[at], words[at + sizes[words[at]] - 1]]);
    }
    expect(seen).toEqual([...sizes.keys()].filter((n) => n % 2 === pile).map((n) => [n, n]));
  }
  piles.close();
});
