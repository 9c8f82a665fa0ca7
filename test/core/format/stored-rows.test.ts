// The batch cipher against docs/format.md, followed one cell at a time.
import { createCipheriv, hkdfSync } from 'node:crypto';
import { cmac } from '@noble/ciphers/aes.js';
import { expect, it } from 'vitest';
import { openRows } from '../../../src/core/format/cipher/open-rows.js';
import { RunKeys } from '../../../src/core/format/cipher/run-keys.js';
import { sealRows } from '../../../src/core/format/cipher/seal-rows.js';
import type { RowFormat } from '../../../src/core/format/cipher/stored-row.js';
import { tampered } from '../../../src/core/errors.js';
import { BINARY_HEADER, BINARY_TRAILER, binaryRows } from '../../../src/db/postgres/copy/binary.js';
import { parseLines } from '../../../src/core/rows/copy-text.js';
import { cellAt } from '../../../src/core/rows/row-batch.js';
import { collect } from '../../support/batches.js';
import fc from 'fast-check';

const dataKey = Buffer.alloc(32, 7);
const subkey = (purpose: string) => new Uint8Array(hkdfSync('sha256', dataKey, '', `f2-pg 1 ${purpose}`, 32));
const ctr = (purpose: string, nonce: Buffer) =>
  createCipheriv('aes-256-ctr', subkey(purpose), Buffer.concat([nonce, Buffer.alloc(4)]));
const integer = (value: number, bytes: number) =>
  Buffer.from(
    BigInt.asUintN(8 * bytes, BigInt(value))
      .toString(16)
      .padStart(2 * bytes, '0'),
    'hex',
  );
const field = (bytes: Buffer) => Buffer.concat([integer(bytes.length, 4), bytes]);

interface Row {
  mark: number;
  /** One for each cell, and then the row's. */
  nonces: Buffer[];
  piece: Buffer;
  cells: { value: Buffer | null; inPiece: boolean }[];
}

const widthOf = ({ padding }: RowFormat['columns'][number], value: Buffer | null) =>
  (padding.find(({ width }) => width > (value?.length ?? Infinity)) ?? padding.at(-1)!).width;

function pieceOf({ piece, cells }: Row) {
  const mask = Buffer.alloc(4 * Math.ceil(cells.length / 32));
  cells.forEach(({ inPiece }, column) => (mask[column >> 3] |= +inPiece << (column % 8)));
  return Buffer.concat([mask.some(Boolean) ? piece : Buffer.alloc(12), mask]);
}

function storedRow(row: Row, number: number, { format, columns, tailWidth = 0 }: RowFormat) {
  const nonce = row.nonces.at(-1)!;
  const own = ctr(format ? 'row' : 'mark', nonce);
  const tail: Buffer[] = [];
  const cells = row.cells.map(({ value, inPiece }, index) => {
    const width = widthOf(columns[index], value);
    const goesOn = value && value.length >= width;
    if (goesOn) tail.push(value.subarray(width - 1), Buffer.of(0x0a));
    const padded = Buffer.concat(
      value ? [value.subarray(0, width - 1), Buffer.of(goesOn ? 0x81 : 0x80)] : [Buffer.of(0)],
      width,
    );
    const { constant } = columns[index];
    const isConstant = constant && number < (constant.until ?? Infinity);
    const shared = isConstant ? Buffer.from(constant.nonce, 'hex') : inPiece ? row.piece : undefined;
    const byColumn = ctr(`column ${index}`, shared ?? row.nonces[index]).update(padded);
    if (!format) return Buffer.concat([shared ?? row.nonces[index], byColumn]);
    const byRow = own.update(padded);
    return shared ? byColumn : byRow;
  });
  const secrets = [
    integer(row.mark, 4),
    ...(format ? [pieceOf(row), Buffer.concat([...tail, Buffer.of(0)], tailWidth)] : []),
  ];
  const seal = Buffer.concat([nonce, own.update(Buffer.concat(secrets)), Buffer.alloc(16)]);
  const bytes = Buffer.concat([integer(columns.length + 2, 2), ...[...cells, integer(number, 8), seal].map(field)]);
  bytes.set(cmac(bytes.subarray(0, -16), subkey('seal')), bytes.length - 16);
  return bytes;
}

function sealed(rows: Row[], firstNumber: number, layout: RowFormat) {
  const { columns } = layout;
  const lines = rows.flatMap(({ cells }) =>
    cells.flatMap(({ value }, column) => [value ?? Buffer.of(), Buffer.from(column + 1 < cells.length ? '\t' : '\n')]),
  );
  const fakes = rows
    .flatMap(({ cells }) => cells)
    .flatMap(({ value }, cell) => (value ? [] : [cell, widthOf(columns[cell % columns.length], null)]));
  const choices = {
    firstNumber,
    marks: Int32Array.from(rows, ({ mark }) => mark),
    nonces: new Uint8Array(Buffer.concat(rows.flatMap(({ nonces }) => nonces.slice(-1)))),
    pieces: new Uint8Array(Buffer.concat(rows.map(pieceOf))),
    fakes: Int32Array.from(fakes),
  };
  return Buffer.from(
    sealRows(parseLines(Buffer.concat(lines), columns.length), choices, layout, new RunKeys(dataKey)).bytes,
  );
}

async function open(bytes: Buffer, layout: RowFormat, key = dataKey) {
  const limits = {
    maxFieldBytes: Array(layout.columns.length + 2).fill(1e7),
    maxRowBytes: 1e8,
    malformed: () => tampered('Malformed.'),
  };
  const [fields] = await collect(binaryRows([Buffer.concat([BINARY_HEADER, bytes, BINARY_TRAILER])], limits));
  return openRows(fields, layout, new RunKeys(key));
}

const nonces = fc.uint8Array({ minLength: 12, maxLength: 12 }).map((bytes) => Buffer.from(bytes));
const text = (maxLength: number) =>
  fc
    .array(fc.oneof(fc.constantFrom(0, 0x80, 0x81), fc.integer({ min: 11, max: 255 })), { maxLength, size: 'max' })
    .map((bytes) => Buffer.from(bytes));

function tables(format: 3 | undefined) {
  // The widest takes the counter past one byte.
  const widths = fc.oneof(
    { weight: 60, arbitrary: fc.constantFrom([12], [12], [16], [40], [12, 64]) },
    fc.constant([4120]),
  );
  const kind = fc.record({
    widths,
    as: fc.constantFrom('plain', 'plain', 'constant', format ? 'tailed' : 'plain'),
    nonce: nonces,
    until: fc.constantFrom(undefined, format && 2 ** 33 + 1),
  });
  return fc
    .oneof(fc.array(kind, { minLength: 1, maxLength: 5 }), fc.array(kind, { minLength: 31, maxLength: 34 }))
    .chain((kinds) => {
      const columns = kinds.map(({ widths: all, as, nonce, until }) => ({
        padding: all.slice(0, as === 'plain' ? 2 : 1).map((width) => ({ width, cells: 1 })),
        constant: as === 'constant' ? { nonce: nonce.toString('hex'), until } : undefined,
        tailed: as === 'tailed',
      }));
      const cells = columns.map(({ padding, constant, tailed }) =>
        fc.record({
          value: fc.option(text(padding.at(-1)!.width - 1 + (tailed ? 30 : 0))),
          inPiece: constant ? fc.constant(false) : fc.boolean(),
        }),
      );
      const row = fc.record({
        mark: fc.integer(),
        nonces: fc.tuple(nonces, ...columns.map(() => nonces)),
        piece: nonces,
        cells: fc.tuple(...cells),
      });
      const tailWidth = 32 * columns.filter(({ tailed }) => tailed).length;
      return fc.record({
        layout: fc.constant({ format, columns, tailWidth }),
        rows: fc.array(row, { minLength: 1, maxLength: 4 }),
      });
    });
}

async function expectFormat({ layout, rows }: { layout: RowFormat; rows: Row[] }) {
  const bytes = Buffer.concat(rows.map((row, at) => storedRow(row, 2 ** 33 + at, layout)));
  if (layout.format) expect(sealed(rows, 2 ** 33, layout).equals(bytes)).toBe(true);
  const { values, marks, numbers } = await open(bytes, layout);
  rows.forEach(({ mark, cells }, row) => {
    expect([marks[row], numbers[row]]).toEqual([mark, 2 ** 33 + row]);
    const isFake = (cell: number) => values.ends[cell] < values.starts[cell];
    expect(
      cells.map((_, column) => (isFake(row * cells.length + column) ? null : cellAt(values, row, column))),
    ).toEqual(cells.map(({ value }) => value));
  });
}

it.each([3, undefined] as const)('rows of format %s have the bytes of one cipher for each cell, and open', (format) =>
  fc.assert(fc.asyncProperty(tables(format), expectFormat), { seed: 1, numRuns: 120 }),
);

it('rows that are too long for the kernels have those bytes too', async () => {
  const property = fc.asyncProperty(tables(3), fc.nat(), ({ layout, rows }, place) => {
    const at = place % (layout.columns.length + 1);
    const long = { padding: [12, 2 ** 23 + 8 * (place % 2)].map((width) => ({ width, cells: 1 })) };
    const cellOf = (row: number) => ({ value: Buffer.alloc(row === 0 ? 100 : 3, 'x'), inPiece: place % 3 === 0 });
    return expectFormat({
      layout: { ...layout, columns: layout.columns.toSpliced(at, 0, long) },
      rows: rows.map((row, index) => ({
        ...row,
        nonces: row.nonces.toSpliced(at, 0, row.piece),
        cells: row.cells.toSpliced(at, 0, cellOf(index)),
      })),
    });
  });
  await fc.assert(property, { seed: 2, numRuns: 12 });
});

it('a row fails if any one bit is flipped, or under another key', async () => {
  const layout = { format: 3 as const, columns: [{ padding: [{ width: 12, cells: 1 }], tailed: true }], tailWidth: 8 };
  const nonce = Buffer.alloc(12, 1);
  const bytes = sealed(
    [{ mark: 9, nonces: [nonce], piece: nonce, cells: [{ value: Buffer.from('a value too long'), inPiece: true }] }],
    1,
    layout,
  );
  for (let bit = 0; bit < 8 * bytes.length; bit++) {
    const changed = Buffer.from(bytes);
    changed[bit >> 3] ^= 1 << (bit % 8);
    await expect(open(changed, layout), `bit ${bit}`).rejects.toMatchObject({ code: 'TAMPERED' });
  }
  await expect(open(bytes, layout, Buffer.alloc(32, 8))).rejects.toMatchObject({ code: 'TAMPERED' });
});
