import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { Random } from '../../../dev/tables/random.js';
import { parseLines } from '../../../src/core/rows/copy-text.js';
import { profileInMemory } from '../../../src/core/fds/memory/in-memory.js';
import { Profile } from '../../../src/core/fds/profile.js';
import { prove } from '../../../src/core/fds/proving/engines.js';
import { reviseSpooled } from '../../../src/core/fds/spooled/revise.js';
import { SpoolEvidence } from '../../../src/core/fds/spooled/spool-evidence.js';
import type { SpooledTable } from '../../../src/core/fds/spooled/spooled-table.js';
import { HashColumns } from '../../../src/core/rows/spill/hash-columns.js';
import { hashColumns, rowSpans, sliceRows } from '../../../src/core/rows/row-batch.js';
import { Spool } from '../../../src/core/rows/spill/spool.js';
import { batchOf, codedOf } from '../../support/batches.js';
import { bruteForce, type Rows, tables } from '../../support/brute-force.js';

const witnessSetsOf = (profile: Profile) =>
  profile
    .witnessSets()
    .map(Number)
    .sort((a, b) => a - b);

/** Nothing is held in memory. `hashMask` cuts the cells' hashes down, so that different values share them. */
async function withSpooled<T>(rows: Rows, width: number, hashMask: number, work: (table: SpooledTable) => Promise<T>) {
  const batch = batchOf(rows, width);
  const columns = [...Array(width).keys()];
  const [spool, hashes] = [new Spool(), new HashColumns(width, 0)];
  const { starts, ends } = rowSpans(batch);
  rows.forEach((_, row) => spool.add(row % 7, row + 1, batch.view, starts[row], ends[row] + 1));
  for (let first = 0; first < rows.length; first += 5000) {
    const some = sliceRows(batch, first, Math.min(rows.length, first + 5000));
    hashes.add(hashColumns(some, columns).map((column) => column.map((hash) => hash & hashMask)));
  }
  const parse = (lines: Buffer) => parseLines(lines, width);
  try {
    return await work({ spool, hashes, columns, parse, constants: 0n, pause: async () => undefined });
  } finally {
    spool.close();
    hashes.close();
  }
}

const tuning = fc.record({
  sampleRows: fc.constantFrom(1, 2, 8),
  fetchLimit: fc.constantFrom(1, 6, 1000),
  roomBytes: fc.constantFrom(1, 300, 1e6),
  knownKeys: fc.constant([] as bigint[]),
  hashMask: fc.constantFrom(-1, -1, 3, 0),
});
type Tuning = typeof tuning extends fc.Arbitrary<infer Value> ? Value : never;

const profileOf = (rows: Rows, width: number, options: Tuning) =>
  withSpooled(rows, width, options.hashMask, async (table) => {
    const evidence = new SpoolEvidence(table, options);
    const sample = await evidence.sample(options.sampleRows);
    return (await prove(evidence, sample, await profileInMemory(sample), options)).profile;
  });

/** Has FDs with few and with many classes, rare repeats, and long values. */
function largeRows(count: number) {
  const random = new Random(3);
  return Array.from({ length: count }, (_, n): unknown[] => {
    const [zip, rare] = [random.between(0, 20_000), random.between(0, 40 * count)];
    return [n, zip, zip % 50, zip % 5, rare, n % 9 ? null : `${'x'.repeat(150)}${zip % 3}`];
  });
}
const spilling = { sampleRows: 500, fetchLimit: 6000, roomBytes: 50_000, knownKeys: [], hashMask: -1 };

describe('proving from the spool', () => {
  it('agrees with brute force, however little room it has and however the hashes collide', async () => {
    const property = fc.asyncProperty(tables(60, 6), tuning, async ({ rows, width }, options) => {
      expect(witnessSetsOf(await profileOf(rows, width, options))).toEqual(bruteForce(rows, width).witnessSets);
    });
    await fc.assert(property, { seed: 1, numRuns: 400 });
  });

  it('finds the one row that breaks an FD, when rows, hashes and classes all spill', async () => {
    const rows = largeRows(70_000);
    const sound = await profileOf(rows, 6, spilling);
    expect(sound.equals(await profileInMemory(codedOf(rows, 6)))).toBe(true);
    expect(sound.unrefuted(0b10n, 0b1100n)).toBe(0b1100n);

    rows.push([-1, rows[69_999][1], 'odd one', rows[69_999][3], -1, null]);
    const broken = await profileOf(rows, 6, spilling);
    expect(broken.equals(await profileInMemory(codedOf(rows, 6)))).toBe(true);
    expect(broken.unrefuted(0b10n, 0b1100n)).toBe(0b1000n);
  });
});

describe('revising a profile', () => {
  type Fate = 'stays' | 'arrives' | 'departs';

  async function revised(rows: Rows, fates: Fate[], width: number, options: Tuning) {
    const without = (fate: Fate) => rows.filter((_, row) => fates[row] !== fate);
    const now = without('departs');
    const before = await profileInMemory(codedOf(without('arrives'), width));
    const sets = before.witnessSets();
    const arrived = Int32Array.from(
      fates.filter((fate) => fate !== 'departs').flatMap((fate, row) => (fate === 'arrives' ? [row + 1] : [])),
    );
    const change = { before, arrived, anyDeparted: now.length < rows.length };
    const profile = await withSpooled(now, width, options.hashMask, (table) => reviseSpooled(table, change, options));
    expect(before.witnessSets()).toEqual(sets);
    return { now, before, profile };
  }

  it('agrees with brute force after any arrivals and departures', async () => {
    const fates = fc.constantFrom(2, 6, 40).chain((stays) =>
      fc.array(
        fc.noBias(fc.nat(stays + 1)).map((draw): Fate => (['arrives', 'departs'] as const)[draw] ?? 'stays'),
        { minLength: 50, maxLength: 50 },
      ),
    );
    const property = fc.asyncProperty(tables(50, 6), fates, tuning, async ({ rows, width }, drawn, options) => {
      const { now, profile } = await revised(rows, drawn.slice(0, rows.length), width, options);
      expect(witnessSetsOf(profile)).toEqual(bruteForce(now, width).witnessSets);
    });
    await fc.assert(property, { seed: 2, numRuns: 600 });
  });

  it.each(['arrives', 'departs'] as const)('notices when the one row that breaks an FD %s', async (fate) => {
    const rows = largeRows(70_000);
    rows[40_000] = [-1, rows[69_999][1], 'odd one', rows[69_999][3], -1, null];
    const fates = rows.map((_, row): Fate => (row === 40_000 ? fate : 'stays'));
    const { now, before, profile } = await revised(rows, fates, 6, spilling);
    expect(profile.equals(await profileInMemory(codedOf(now, 6)))).toBe(true);
    expect(profile.unrefuted(0b10n, 0b100n)).not.toBe(before.unrefuted(0b10n, 0b100n));
  });
});
