import { buffer } from 'node:stream/consumers';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { BINARY_HEADER, BINARY_TRAILER, binaryRows } from '../../../src/db/postgres/copy/binary.js';
import { CopyMessages, CopyOut } from '../../../src/db/postgres/copy/copy-out.js';
import { isNull, parseLines, unescapeCell, wholeLines } from '../../../src/core/rows/copy-text.js';
import { cellAt, type RowBatch } from '../../../src/core/rows/row-batch.js';
import { collect, linesOf } from '../../support/batches.js';
import { admin, Db, waitFor } from '../../support/database.js';

const cuts = fc.array(fc.nat(), { maxLength: 30 });

function chop(bytes: Buffer, at: number[]) {
  const points = [0, ...at.map((cut) => cut % (bytes.length + 1)).sort((a, b) => a - b), bytes.length];
  return points.slice(1).map((end, index) => bytes.subarray(points[index], end));
}

const cellsOf = <T>(batches: RowBatch[], read: (cell: Buffer) => T) =>
  batches.flatMap((batch) =>
    Array.from({ length: batch.rowCount }, (_, row) => [0, 1].map((column) => read(cellAt(batch, row, column)))),
  );

describe('COPY text', () => {
  const text = fc.string({ unit: fc.constantFrom('\t', '\n', '\r', '\\', 'N', '.', '\b', '\v', '\x01', 'é', 'a') });
  const cell = fc.oneof(
    { weight: 20, arbitrary: fc.option(text) },
    { weight: 1, arbitrary: fc.constant('x'.repeat(140_000)) },
  );

  it('gives the same cells wherever the chunks are cut', async () => {
    const property = fc.asyncProperty(fc.array(fc.tuple(cell, cell), { maxLength: 20 }), cuts, async (rows, at) => {
      const buffers = await collect(wholeLines(chop(linesOf(rows), at), 2 ** 20, () => new Error('too long')));
      const read = (bytes: Buffer) =>
        isNull(new DataView(bytes.buffer), bytes.byteOffset, bytes.byteOffset + bytes.length)
          ? null
          : unescapeCell(bytes).toString();
      expect(
        cellsOf(
          buffers.map((lines) => parseLines(lines, 2)),
          read,
        ),
      ).toEqual(rows);
    });
    await fc.assert(property, { seed: 1, numRuns: 150 });
  });

  it('refuses a row with the wrong number of cells, a cut-off row, and an endless one', async () => {
    expect(() => parseLines(Buffer.from('a\tb\nc\n'), 2)).toThrow(/wrong number/);
    await expect(collect(wholeLines([Buffer.from('a\nb')], 9, () => new Error('too long')))).rejects.toThrow(
      /inside a row/,
    );
    function* endless() {
      for (;;) yield Buffer.from('xxxx');
    }
    await expect(collect(wholeLines(endless(), 100, () => new Error('too long')))).rejects.toThrow('too long');
  });
});

describe('binary COPY', () => {
  class Malformed extends Error {}
  const layout = { maxFieldBytes: [400_000, 400_000], maxRowBytes: 900_000, malformed: () => new Malformed() };
  const int32 = (value: number) => Buffer.from(Int32Array.of(value).buffer).reverse();
  const encode = (rows: (string | null)[][]) =>
    Buffer.concat([
      BINARY_HEADER,
      ...rows.flatMap((row) => [
        Buffer.of(0, 2),
        ...row.flatMap((cell) => [int32(cell?.length ?? -1), Buffer.from(cell ?? '', 'latin1')]),
      ]),
      BINARY_TRAILER,
    ]);
  const decode = async (chunks: Iterable<Buffer>) =>
    cellsOf(await collect(binaryRows(chunks, layout)), (field) =>
      field.readInt32BE() < 0 ? null : field.toString('latin1', 4),
    );
  const short = fc.option(fc.uint8Array({ maxLength: 12 }).map((bytes) => Buffer.from(bytes).toString('latin1')));
  const rowsOf = (cell: fc.Arbitrary<string | null>) => fc.array(fc.tuple(cell, cell), { maxLength: 12 });

  it('gives the same fields wherever the chunks are cut', async () => {
    const cell = fc.oneof(
      { weight: 5, arbitrary: short },
      { weight: 1, arbitrary: fc.constant('\xff'.repeat(300_000)) },
    );
    const property = fc.asyncProperty(rowsOf(cell), cuts, async (rows, at) => {
      expect(await decode(chop(encode(rows), at))).toEqual(rows);
    });
    await fc.assert(property, { seed: 2, numRuns: 150 });
  });

  it('either refuses damaged bytes, or reads exactly what they say', async () => {
    const edits = fc.array(
      fc.tuple(fc.nat(), fc.constantFrom('set', 'drop', 'add', 'cut'), fc.constantFrom(0, 1, 2, 127, 128, 255)),
      { minLength: 1, maxLength: 3 },
    );
    let refusals = 0;
    const property = fc.asyncProperty(rowsOf(short), edits, cuts, async (rows, changes, at) => {
      const bytes = [...encode(rows)];
      for (const [place, kind, byte] of changes) {
        const removed = { set: 1, drop: 1, add: 0, cut: Infinity }[kind];
        bytes.splice(place % (bytes.length + 1), removed, ...(kind === 'set' || kind === 'add' ? [byte] : []));
      }
      await decode(chop(Buffer.from(bytes), at)).then(
        (read) => expect([...encode(read)]).toEqual(bytes),
        (error) => expect(error, `refusal ${++refusals}`).toBeInstanceOf(Malformed),
      );
    });
    await fc.assert(property, { seed: 3, numRuns: 3000 });
    expect(refusals).toBeGreaterThan(1000);
  });

  it('refuses a huge length without waiting for that much', async () => {
    function* endless() {
      yield Buffer.concat([BINARY_HEADER, Buffer.of(0, 2), int32(2 ** 31 - 1)]);
      for (let sent = 0; sent < 20; sent++) yield Buffer.alloc(65_536);
      throw new Error('The reader went on.');
    }
    await expect(decode(endless())).rejects.toBeInstanceOf(Malformed);
  });
});

describe("COPY's messages", () => {
  function message(type: string, body: Uint8Array) {
    const header = Buffer.from(`${type}0000`);
    header.writeInt32BE(body.length + 4, 1);
    return Buffer.concat([header, body]);
  }

  it('give the same bytes wherever they are cut, and what follows them is handed back', () => {
    const body = fc.oneof(
      { weight: 10, arbitrary: fc.uint8Array({ maxLength: 40, size: 'max' }) },
      { weight: 1, arbitrary: fc.constantFrom(200_000, 700_000).map((size) => Buffer.alloc(size, 'seven b')) },
    );
    const sent = fc.array(fc.tuple(fc.constantFrom('d', 'd', 'd', 'N', 'S', 'H'), body), { maxLength: 12 });
    const property = fc.property(sent, fc.constantFrom('c', 'E'), cuts, (messages, last, at) => {
      const after = Buffer.concat([message(last, Buffer.from('why')), message('Z', Buffer.from('T'))]);
      const chunks: Buffer[] = [];
      const reader = new CopyMessages((chunk) => chunks.push(chunk));
      const pieces = chop(Buffer.concat([...messages.map(([type, bytes]) => message(type, bytes)), after]), at);
      let rest: Buffer | undefined;
      while (!rest) rest = reader.take(pieces.shift()!);
      const data = messages.flatMap(([type, bytes]) => (type === 'd' ? [bytes] : []));
      expect(Buffer.concat(chunks).equals(Buffer.concat(data))).toBe(true);
      expect(Buffer.concat([rest, ...pieces])).toEqual(after);
    });
    fc.assert(property, { seed: 1, numRuns: 200 });
  });

  const connect = async () => Db.connect((await admin()).url);
  const copy = (db: Db, query: string) => db.client.query(new CopyOut(`COPY (${query}) TO STDOUT`));

  it('wait for a slow reader, and leave the connection usable', async () => {
    const db = await connect();
    const stream = copy(db, `SELECT n, repeat('x', 990) FROM generate_series(10000, 29999) AS n`);
    await waitFor(() => db.client.connection.stream.isPaused());
    const lines = Array.from({ length: 20_000 }, (_, n) => `${10_000 + n}\t${'x'.repeat(990)}\n`);
    expect((await buffer(stream)).equals(Buffer.from(lines.join('')))).toBe(true);
    expect(await buffer(copy(db, 'SELECT 1 WHERE false'))).toHaveLength(0);
    expect(await db.value('SELECT 1')).toBe(1);
  });

  it.each([
    ['before any row', 'TABLE absent', '42P01'],
    ['after many rows', 'SELECT 1 / (90000 - n) FROM generate_series(1, 90000) AS n', '22012'],
  ])('end in the error that the server raises %s', async (_, query, code) => {
    const db = await connect();
    await expect(buffer(copy(db, query))).rejects.toMatchObject({ code });
    expect(await db.value('SELECT 1')).toBe(1);
  });

  it('do not pass a lost connection off as the end of the rows', async () => {
    const db = await connect();
    const stream = copy(db, 'SELECT generate_series(1, 100000000)');
    stream.once('data', () => db.client.connection.stream.destroy());
    await expect(buffer(stream)).rejects.toThrow(/terminated/);
  });
});
