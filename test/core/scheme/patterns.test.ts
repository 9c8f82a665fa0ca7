// P3 and P4 on rows as they leave for the cipher: a cell's nonce and width are all that the provider can compare.
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { Random } from '../../../dev/tables/random.js';
import { isInPiece } from '../../../src/core/format/cipher/keystreams.js';
import { paddedWidth } from '../../../src/core/format/cipher/padding.js';
import { NONCE_BYTES, pieceBytes } from '../../../src/core/format/cipher/stored-row.js';
import { parseLines } from '../../../src/core/rows/copy-text.js';
import { type RowsToWrite, shuffledBatches } from '../../../src/work/write/rows/shuffle-rows.js';
import { viewOf } from '../../../src/core/rows/bytes.js';
import { cellAt } from '../../../src/core/rows/row-batch.js';
import { BUCKETS, Spool } from '../../../src/core/rows/spill/spool.js';
import { makePlan } from '../../../src/core/scheme/make-plan.js';
import { PlanBuilder } from '../../../src/core/scheme/plan-builder.js';
import type { SchemeSettings } from '../../../src/core/scheme/settings.js';
import { batchOf, linesOf } from '../../support/batches.js';
import { groupBy, type Rows, tables } from '../../support/brute-force.js';
import { expectPromises, type StoredRow } from '../../support/promises.js';
import { inputOf } from './input.js';

const ONE_LENGTH = [{ width: 64, cells: 1 }];
const CLASSES = [4, 16, 64].map((width) => ({ width, cells: 1 }));

const project = (row: unknown[], columns: number[]) => columns.map((column) => row[column]);
const lengthsOf = ({ cipher }: StoredRow) => cipher.map((cell) => String(cell).length).join();

function toWrite(rows: Rows, padding: (typeof CLASSES)[], profiled = [...padding.keys()]) {
  const spool = new Spool(Infinity);
  rows.forEach((row, index) => {
    const line = linesOf([row]);
    spool.add(Math.floor((index * BUCKETS) / rows.length), index + 1, viewOf(line), 0, line.length);
  });
  const constants = padding.map((_, column) =>
    profiled.includes(column) && new Set(rows.map((row) => row[column])).size === 1
      ? cellAt(batchOf(rows, padding.length), 0, column)
      : undefined,
  );
  const columns = padding.map((classes, column) => ({
    name: `c${column}`,
    type: 'text',
    notNull: false,
    generated: false,
    padding: classes,
    constant: constants[column] && { nonce: '00'.repeat(NONCE_BYTES), value: '00' },
  }));
  return { spool, layout: { format: 3 as const, columns, profiled, constants }, firstNumber: 1 };
}

function written(rows: Rows, write: RowsToWrite): StoredRow[] {
  const { columns } = write.layout;
  return [...shuffledBatches(write, new Float64Array(write.plan.added.pieces.length))].flatMap(({ lines, choices }) => {
    const batch = parseLines(lines, columns.length);
    const fakes = new Map(
      [...choices.fakes].flatMap((cell, at) => (at % 2 ? [] : [[cell, choices.fakes[at + 1]] as const])),
    );
    return Array.from(choices.marks, (mark, row) => ({
      plain: mark > 0 ? rows[mark - 1] : undefined,
      cipher: columns.map(({ padding, constant }, column) => {
        const record = row * pieceBytes(columns.length);
        const [from, at] = isInPiece(viewOf(choices.pieces), record, column)
          ? [choices.pieces, record]
          : [choices.nonces, NONCE_BYTES * row];
        const nonce = constant?.nonce ?? Buffer.from(from.subarray(at, at + NONCE_BYTES)).toString('hex');
        const width =
          fakes.get(row * columns.length + column) ?? paddedWidth(padding, cellAt(batch, row, column).length);
        return nonce + '.'.repeat(width);
      }),
    }));
  });
}

async function store(
  rows: Rows,
  padding: (typeof CLASSES)[],
  settings: SchemeSettings,
  profiled = [...padding.keys()],
) {
  const input = await inputOf(
    rows.map((row) => project(row, profiled)),
    profiled.length,
  );
  const plan = makePlan({ ...input, padding: profiled.map((column) => padding[column]) }, settings);
  return { plan, stored: written(rows, { ...toWrite(rows, padding, profiled), plan }) };
}

it('P3 holds for every pattern, and every added row has the lengths of a real one', async () => {
  const settings = fc.record({
    alpha: fc.constantFrom(0.5, 0.34, 0.2),
    split: fc.constantFrom(1, 2, 2, 3, 'all'),
    maxOverhead: fc.constantFrom(0, 5, 300, 'none', 'none'),
  }) as fc.Arbitrary<SchemeSettings>;
  const columnSet = fc.noBias(fc.nat(31));
  const reasons = new Set();
  const property = fc.asyncProperty(
    tables(40),
    settings,
    columnSet,
    fc.boolean(),
    async (table, chosen, classed, skipsFirst) => {
      const { width } = table;
      const rows = table.rows.map((row) =>
        row.map((cell) => (/[05]$/.test(cell ?? '') ? cell!.padStart(20, '-') : cell)),
      );
      const padding = Array.from({ length: width }, (_, column) => (classed & (1 << column) ? CLASSES : ONE_LENGTH));
      const profiled = [...padding.keys()].slice(skipsFirst && width > 1 ? 1 : 0);
      const { plan, stored } = await store(rows, padding, chosen, profiled);
      expectPromises(
        rows.map((row) => project(row, profiled)),
        stored.map(({ cipher, plain }) => ({
          cipher: project(cipher, profiled),
          plain: plain && project(plain, profiled),
        })),
        profiled.length,
        { ...chosen, maxOverhead: chosen.maxOverhead === 'none' ? 'none' : `${chosen.maxOverhead}%` },
      );
      const real = new Set(stored.filter((row) => row.plain).map(lengthsOf));
      expect(stored.map(lengthsOf).filter((lengths) => !real.has(lengths))).toEqual([]);
      if (real.size > 1) for (const [reason, count] of Object.entries(plan.counts)) if (count > 0) reasons.add(reason);
    },
  );
  await fc.assert(property, { seed: 9, numRuns: 300 });
  expect(reasons.size).toBe(5);
});

describe("an added row's lengths", () => {
  const text = (n: number, long: boolean) => `${n}`.padStart(long ? 20 : 5, '-');
  const padding = [ONE_LENGTH, CLASSES, CLASSES];

  it("are those of its piece's class, where the class goes with a length", async () => {
    const random = new Random(1);
    const senders = Array.from({ length: 600 }, () => random.between(1, 100));
    const rows = senders.map((sender, n) => [sender, text(n, sender % 2 === 0), text(n, sender % 2 === 0)]);
    const { plan, stored } = await store(rows, padding, { alpha: 0.2, split: 2, maxOverhead: 'none' });
    expect(plan.counts.scale).toBeGreaterThan(20);
    for (const piece of groupBy(stored, (row) => row.cipher[0])) expect(new Set(piece.map(lengthsOf)).size).toBe(1);
  });

  it('are drawn from the whole source for the pairs of a delta, each row of a pair by itself', () => {
    const rows = Array.from({ length: 1000 }, (_, n) => [n, text(n, n >= 800), text(n, n >= 800 || n % 2 === 0)]);
    const builder = new PlanBuilder();
    builder.addWitness(0b010n, 0n, 2000);
    const stored = written(rows, { ...toWrite(rows, padding), plan: builder.build(), includes: () => false });
    const pairs = groupBy(stored, (row) => row.cipher[1]);
    expect(pairs.map((pair) => pair.length)).toEqual(Array(2000).fill(2));

    // Each bound is over six standard deviations.
    const shares = groupBy(stored, lengthsOf)
      .map((alike) => alike.length / stored.length)
      .sort();
    expect(shares).toHaveLength(3);
    shares.forEach((share, at) => expect(Math.abs(share - [0.2, 0.4, 0.4][at])).toBeLessThan(0.07));
    const unlike = pairs.filter(([first, second]) => lengthsOf(first) !== lengthsOf(second));
    expect(Math.abs(unlike.length / pairs.length - 0.4)).toBeLessThan(0.07);
  });
});
