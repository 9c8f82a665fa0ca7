import { expect, it } from 'vitest';
import { Random } from '../../../dev/tables/random.js';
import { drawSample } from '../../../src/core/fds/near/draw-sample.js';
import { AGREEMENT, NearSample, type PairRange } from '../../../src/core/fds/near/sample.js';
import { hashBytes, viewOf } from '../../../src/core/rows/bytes.js';
import { parseLines } from '../../../src/core/rows/copy-text.js';
import { countUpTo } from '../../../src/core/rows/int-list.js';
import { hashColumns, rowSpans } from '../../../src/core/rows/row-batch.js';
import { HashColumns } from '../../../src/core/rows/spill/hash-columns.js';
import { Spool } from '../../../src/core/rows/spill/spool.js';
import { batchOf } from '../../support/batches.js';
import type { Rows } from '../../support/brute-force.js';

function sampleOf(rows: Rows, width: number) {
  const columns = [...Array(width).keys()];
  const [batch, spool, hashes] = [batchOf(rows, width), new Spool(Infinity), new HashColumns(width, Infinity)];
  const buckets = rows.map((_, row) => row % 256);
  spool.addLines({ view: batch.view, ...rowSpans(batch) }, buckets, countUpTo(rows.length, 1));
  hashes.add(hashColumns(batch, columns));
  const parse = (lines: Buffer) => parseLines(lines, width);
  return drawSample({ spool, hashes, columns, parse, pause: async () => {} }, columns);
}

function shareOf(sample: NearSample, { first, end }: PairRange, column: number, agreement: number) {
  let count = 0;
  for (let pair = first; pair < end; pair++) count += +(sample.agreement(pair, column) === agreement);
  return count / (end - first);
}

const agreementOf = (a: unknown, b: unknown) =>
  a === null || b === null ? AGREEMENT.unknown : a === b ? AGREEMENT.equal : AGREEMENT.different;

/** Over every pair that could be drawn, each with its chance. */
function exactShare(rows: Rows, lhs: number | undefined, column: number, agreement: number) {
  const shares = rows.flatMap((row) => {
    const others = rows.filter(
      (other) => other !== row && (lhs === undefined || (row[lhs] !== null && other[lhs] === row[lhs])),
    );
    const matching = others.filter((other) => agreementOf(row[column], other[column]) === agreement);
    return others.length === 0 ? [] : [matching.length / others.length];
  });
  return shares.reduce((sum, share) => sum + share, 0) / shares.length;
}

it.each([1, 2, 3])('the patterns have the shares that all pairs have (seed %i)', async (seed) => {
  const random = new Random(seed);
  const rows = Array.from({ length: 250 }, () => {
    const skewed = Math.min(random.between(0, 60), random.between(0, 60)) * random.between(0, 1);
    const follows = random.between(0, 9) === 0 ? null : skewed === 0 ? random.between(0, 3) : skewed % 7;
    return [skewed, follows, random.between(0, 400), random.pick([null, 'a', 'b'])];
  });
  const sample = await sampleOf(rows, 4);
  for (const lhs of [0, 1, 2, 3, undefined]) {
    const pairs = lhs === undefined ? sample.randomPairs : sample.pairsOf(lhs);
    for (const column of [0, 1, 2, 3])
      for (const agreement of Object.values(AGREEMENT)) {
        const exact = exactShare(rows, lhs, column, agreement);
        // Six standard errors, and none at all for what never or always happens.
        const margin = exact % 1 === 0 ? 0 : 0.015 + 6 * Math.sqrt((exact * (1 - exact)) / (pairs.end - pairs.first));
        expect(Math.abs(shareOf(sample, pairs, column, agreement) - exact)).toBeLessThanOrEqual(margin);
      }
  }
});

it('a column gets pairs from 20 repeated rows on, however rare they are, and the size never changes', async () => {
  const rowsOf = (length: number) =>
    Array.from({ length }, (_, n) => [
      n,
      n < 18 ? n >> 1 : n + 99,
      n < 20 ? n >> 1 : n + 99,
      n < 20 ? n >> 1 : null,
      null,
    ]);
  const [none, few, many] = [
    await sampleOf(rowsOf(19), 5),
    await sampleOf(rowsOf(50), 5),
    await sampleOf(rowsOf(70_000), 5),
  ];
  for (const sample of [few, many]) {
    expect([0, 1, 2, 3, 4].filter((column) => sample.hasPairs(column))).toEqual([2, 3]);
    expect(shareOf(sample, sample.pairsOf(2), 3, AGREEMENT.equal)).toBe(1);
    expect(shareOf(sample, sample.pairsOf(2), 0, AGREEMENT.different)).toBe(1);
    expect(sample.bytes.length).toBe(none.bytes.length);
  }
  expect(none.bytes).toEqual(NearSample.blank([0, 1, 2, 3, 4]).bytes);
});

it('values that share only a hash make no pair', async () => {
  const [byHash, colliding, random] = [new Map<number, string>(), [] as string[], new Random(1)];
  while (colliding.length < 22) {
    const value = random.text('abcdefghijklmnop', 12);
    const hash = hashBytes(viewOf(Buffer.from(value)), 0, value.length);
    if (byHash.has(hash) && byHash.get(hash) !== value) colliding.push(value, byHash.get(hash)!);
    byHash.set(hash, value);
  }
  const sample = await sampleOf(
    colliding.map((value, n) => [value, n >> 1]),
    2,
  );
  expect([sample.hasPairs(0), sample.hasPairs(1)]).toEqual([false, true]);
});

it('bytes that are cut short, too long or of a later version are no sample', () => {
  const { bytes } = NearSample.blank([0, 2]);
  expect(NearSample.parse(bytes)?.places).toEqual([0, 2]);
  const later = Buffer.concat([Buffer.of(2), bytes.subarray(1)]);
  for (const wrong of [Buffer.alloc(0), bytes.subarray(0, -1), Buffer.concat([bytes, Buffer.of(0)]), later])
    expect(NearSample.parse(wrong)).toBeUndefined();
});
