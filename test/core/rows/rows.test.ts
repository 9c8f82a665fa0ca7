import { readdirSync, readFileSync, readlinkSync } from 'node:fs';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { parseLines } from '../../../src/core/rows/copy-text.js';
import { bufferOf, copyBytes, hashBytes, sameBytes, viewOf } from '../../../src/core/rows/bytes.js';
import { CellInterner } from '../../../src/core/rows/cell-interner.js';
import { gather } from '../../../src/core/rows/gather.js';
import { countUpTo } from '../../../src/core/rows/int-list.js';
import { Interner } from '../../../src/core/rows/interner.js';
import { hashColumns, measureColumns } from '../../../src/core/rows/row-batch.js';
import { Recording } from '../../../src/core/rows/spill/recording.js';
import { shuffle } from '../../../src/core/rows/shuffle.js';
import { Spool } from '../../../src/core/rows/spill/spool.js';
import { collect } from '../../support/batches.js';

it('copying, comparing and hashing a span take in each of its bytes, and no other', () => {
  const bytes = Buffer.from(Array.from({ length: 600 }, (_, at) => 1 + (at % 251)));
  for (const length of [...Array(40).keys(), 512, 513]) {
    const copy = Buffer.alloc(length + 10);
    const [from, to] = [viewOf(bytes), viewOf(copy)];
    copyBytes(from, 3, 3 + length, to, 5);
    expect(copy).toEqual(Buffer.concat([Buffer.alloc(5), bytes.subarray(3, 3 + length), Buffer.alloc(5)]));
    for (let at = 0; at < copy.length; at++) {
      copy[at] ^= 0x80;
      const isOutside = at < 5 || at >= 5 + length;
      expect(sameBytes(from, 3, 3 + length, to, 5)).toBe(isOutside);
      expect(hashBytes(from, 3, 3 + length) === hashBytes(to, 5, 5 + length)).toBe(isOutside);
      copy[at] ^= 0x80;
    }
  }
});

function filledSpool(heldBytes = 0) {
  const spool = new Spool(heldBytes);
  const lines = Array.from(
    { length: 20_000 },
    (_, n) => `plain row ${n}${n === 77 ? 'x'.repeat(300_000) : ' '.repeat(40)}\n`,
  );
  lines.forEach((line, n) => spool.add(n % 2, n + 1, viewOf(Buffer.from(line)), 0, line.length));
  return { spool, lines };
}

it.each([0, 500_000, 2 ** 30])('a spool that may hold %i bytes gives back each bucket in order', (heldBytes) => {
  const { spool, lines } = filledSpool(heldBytes);
  const odd = lines.filter((_, n) => n % 2 === 1);
  const bucket = spool.bucket(1);
  const { positions } = bucket;
  const backwards = [...bucket.inOrder(Int32Array.from(odd.keys()).reverse())].flatMap(({ bytes, starts }) =>
    Array.from(starts.subarray(1), (end, row) => bufferOf(bytes).toString('utf8', starts[row], end)),
  );
  expect(backwards).toEqual(odd.toReversed());
  const selected = [...spool.select((position) => position % 3 === 0)];
  expect(
    selected
      .flatMap(({ view }) =>
        bufferOf(view)
          .toString()
          .split(/(?<=\n)/),
      )
      .sort(),
  ).toEqual(lines.filter((_, n) => n % 3 === 2).sort());
  expect([...positions]).toEqual(odd.map((_, row) => 2 * row + 2));
  expect(Buffer.concat([...spool.chunks()]).toString()).toBe([...lines.filter((_, n) => n % 2 === 0), ...odd].join(''));
  spool.close();
});

it.runIf(process.platform === 'linux')('the scratch file has no name and no plaintext', () => {
  const { spool } = filledSpool();
  const targetOf = (link: string) => {
    try {
      return readlinkSync(link);
    } catch {
      return '';
    }
  };
  const link = readdirSync('/proc/self/fd')
    .map((fd) => `/proc/self/fd/${fd}`)
    .find((fd) => /f2-pg-\w+ \(deleted\)$/.test(targetOf(fd)))!;
  const content = readFileSync(link);
  expect(content.length).toBeGreaterThan(1_000_000);
  expect(content.includes('plain row')).toBe(false);
  spool.close();
});

it('a recording replays what it held and what it spilled', async () => {
  const chunks = Array.from({ length: 20 }, (_, n) => Buffer.alloc(2 ** 20, n));
  const recording = new Recording();
  await collect(
    recording.record(
      (async function* () {
        yield* chunks;
      })(),
    ),
  );
  expect(Buffer.concat([...recording.replay()]).equals(Buffer.concat(chunks))).toBe(true);
  recording.close();
});

it('an interner tells values apart even when all their hashes collide', () => {
  const property = fc.property(
    fc.array(fc.string({ maxLength: 5, unit: fc.constantFrom('a', 'b') }), { maxLength: 100, size: 'max' }),
    (values) => {
      const interner = new Interner();
      const numbers = values.map((value) => interner.intern(viewOf(Buffer.from(value)), 0, value.length, 42));
      expect(numbers).toEqual(values.map((value) => [...new Set(values)].indexOf(value)));
    },
  );
  fc.assert(property, { seed: 1 });
});

it('shuffling gives every order about equally often', () => {
  const counts = new Map();
  for (let trial = 0; trial < 60_000; trial++) {
    const items = Int32Array.of(0, 1, 2);
    shuffle(items);
    counts.set(items.join(), (counts.get(items.join()) ?? 0) + 1);
  }
  expect(counts.size).toBe(6);
  // Seven standard deviations. The usual biased shuffle is off by twelve.
  for (const count of counts.values()) expect(Math.abs(count - 10_000)).toBeLessThan(640);
});

it('the kernels hash, measure and gather cells as a loop over each would', () => {
  const cell = fc.oneof(fc.constant('\\N'), fc.stringMatching(/^[a-c\\N]{0,40}$/));
  fc.assert(
    fc.property(fc.array(fc.tuple(cell, cell), { minLength: 1 }), (rows) => {
      const batch = parseLines(Buffer.from(rows.map((row) => `${row.join('\t')}\n`).join('')), 2);
      const columns = [0, 1].map((column) => rows.map((row) => row[column]));
      expect(hashColumns(batch, [0, 1]).map((hashes) => [...hashes])).toEqual(
        columns.map((cells) => cells.map((text) => hashBytes(viewOf(Buffer.from(text)), 0, text.length))),
      );
      expect(measureColumns(batch)).toEqual(
        columns.map((cells) => ({
          longest: Math.max(...cells.map(({ length }) => length)),
          totalBytes: cells.join('').length,
          hasNull: cells.includes('\\N'),
        })),
      );
      const backwards = countUpTo(2 * rows.length).reverse();
      expect(Buffer.from(gather(batch.view, batch.starts, batch.ends, backwards).bytes).toString()).toBe(
        rows.flat().reverse().join(''),
      );
    }),
    { seed: 1 },
  );
});

it('cells get the same number exactly when they have the same bytes, even if all their hashes meet', () => {
  const cell = fc.oneof(
    fc.string({ unit: fc.constantFrom('a', 'a', 'a', '\0'), maxLength: 14, size: 'max' }),
    fc.constantFrom('x'.repeat(200), `${'x'.repeat(199)}y`),
  );
  const property = fc.property(
    fc.array(cell, { minLength: 1, maxLength: 300, size: 'max' }),
    fc.boolean(),
    (cells, meet) => {
      const batch = parseLines(Buffer.from(`${cells.join('\n')}\n`), 1);
      const [interner, numbers] = [new CellInterner(), new Int32Array(cells.length)];
      interner.numberColumn(batch, 0, meet ? new Int32Array(cells.length) : hashColumns(batch, [0])[0], numbers);
      const distinct = [...new Set(cells)];
      expect([...numbers]).toEqual(cells.map((value) => distinct.indexOf(value)));
    },
  );
  fc.assert(property, { seed: 3 });
});
