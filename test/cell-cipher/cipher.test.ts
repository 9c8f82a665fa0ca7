import { createCipheriv, createDecipheriv, hkdfSync, randomBytes } from 'node:crypto';
import { inspect } from 'node:util';
import { cmac } from '@noble/ciphers/aes.js';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { blockCipher } from '../../src/cell-cipher/aes.js';
import { Keystream } from '../../src/cell-cipher/cells.js';
import { Cmac } from '../../src/cell-cipher/cmac.js';
import { MasterKey } from '../../src/manifest/master-key.js';
import { sumOfBlocks } from '../../src/cell-cipher/multiset-sum.js';
import { openRows } from '../../src/cell-cipher/open-rows.js';
import { LengthCensus, paddedWidth } from '../../src/cell-cipher/padding.js';
import { RunKeys } from '../../src/cell-cipher/run-keys.js';
import { sealRows } from '../../src/cell-cipher/seal-rows.js';
import { tampered } from '../../src/errors.js';
import { BINARY_HEADER, BINARY_TRAILER, binaryRows } from '../../src/postgres/copy/binary.js';
import { bufferOf, viewOf } from '../../src/rows/bytes.js';
import { cellAt } from '../../src/rows/row-batch.js';
import { batchOf, collect } from '../support/batches.js';

const bytes = (length: number) => fc.uint8Array({ minLength: length, maxLength: length });
const offsetsOf = (parts: Uint8Array[]) =>
  Int32Array.from(parts, (_, index) => Buffer.concat(parts.slice(0, index)).length);

describe('the batch cipher', () => {
  it('gives the bytes of one AES-256-CTR cipher for each padded cell, and takes them back', () => {
    // The widest takes the counter past one byte.
    const words = fc.oneof({ weight: 30, arbitrary: fc.integer({ min: 1, max: 40 }) }, fc.constant(1030));
    const byte = fc.oneof(fc.constantFrom(0, 0x80), fc.nat(255));
    const cell = words.chain((count) =>
      fc.record({
        nonce: bytes(12),
        width: fc.constant(4 * count),
        value: fc.option(fc.array(byte, { maxLength: 4 * count - 1, size: 'max' }).map((all) => Buffer.from(all))),
      }),
    );
    const property = fc.property(bytes(32), fc.array(cell, { maxLength: 20 }), (key, cells) => {
      const nonces = cells.map(({ nonce }) => nonce);
      const spans = { starts: offsetsOf(nonces), widths: Int32Array.from(cells, ({ width }) => width) };
      const [forth, back] = [0, 1].map(() => new Keystream(blockCipher(key), viewOf(Buffer.concat(nonces)), spans));
      for (const { nonce, width, value } of cells) {
        const padded = Buffer.concat(value ? [value, Buffer.of(0x80)] : [Buffer.of(0)], width);
        const [encrypted, decrypted] = [Buffer.alloc(width, 1), Buffer.alloc(width, 1)];
        if (value) forth.encrypt(viewOf(value), 0, value.length, viewOf(encrypted), 0, width);
        else forth.encryptFake(viewOf(encrypted), 0, width);
        const alone = createCipheriv('aes-256-ctr', key, Buffer.concat([nonce, Buffer.alloc(4)]));
        expect(encrypted.toString('hex')).toBe(alone.update(padded).toString('hex'));
        const length = back.decrypt(viewOf(encrypted), 0, width, viewOf(decrypted), 0);
        expect(length < 0 ? null : decrypted.subarray(0, length)).toEqual(value);
      }
    });
    fc.assert(property, { seed: 1, numRuns: 200 });
  });

  it("gives the tags of an independent CMAC, whatever the messages' lengths", () => {
    const length = fc.oneof(fc.nat(70), fc.constantFrom(0, 16, 32, 2047, 2048, 2049, 2064, 5000));
    const property = fc.property(bytes(32), fc.array(length.chain(bytes), { maxLength: 12 }), (key, messages) => {
      const starts = offsetsOf(messages);
      const ends = starts.map((start, index) => start + messages[index].length);
      const tags = new Cmac(key).tags(viewOf(Buffer.concat(messages)), starts, ends);
      expect(bufferOf(tags)).toEqual(Buffer.concat(messages.map((message) => cmac(message, key))));
    });
    fc.assert(property, { seed: 2, numRuns: 100 });
  });

  it('sums blocks as 128-bit numbers, carries included', () => {
    const property = fc.property(fc.array(fc.oneof(bytes(16), fc.constant(Buffer.alloc(16, 255)))), (blocks) => {
      const sum = blocks.reduce((total, block) => total + BigInt(`0x${Buffer.from(block).toString('hex')}`), 0n);
      expect(sumOfBlocks(viewOf(Buffer.concat(blocks)))).toBe(sum % 2n ** 128n);
    });
    fc.assert(property, { seed: 3 });
  });
});

describe('a sealed row', () => {
  const dataKey = Buffer.alloc(32, 7);
  const keys = new RunKeys(dataKey, 4);
  const padding = Array(4).fill([{ width: 8, cells: 1 }]);
  const choices = {
    firstNumber: 2 ** 33,
    marks: Int32Array.of(9),
    nonces: randomBytes(60),
    fakeWidths: Int32Array.of(0, 0, 0, 8),
  };
  const sealed = Buffer.from(sealRows(batchOf([['abc', '', null, '']], 4), choices, padding, keys).bytes);
  const subkey = (purpose: string) => new Uint8Array(hkdfSync('sha256', dataKey, '', `f2-pg 1 ${purpose}`, 32));

  async function open(row: Buffer, withKeys = keys) {
    const layout = {
      maxFieldBytes: [20, 20, 20, 20, 8, 32],
      maxRowBytes: 1000,
      malformed: () => tampered('Malformed.'),
    };
    const [fields] = await collect(binaryRows([BINARY_HEADER, row, BINARY_TRAILER], layout));
    return openRows(fields, withKeys);
  }

  it('is laid out as the format page says', () => {
    const decryptAt = (at: number, width: number, purpose: string) =>
      createDecipheriv('aes-256-ctr', subkey(purpose), Buffer.concat([sealed.subarray(at, at + 12), Buffer.alloc(4)]))
        .update(sealed.subarray(at + 12, at + 12 + width))
        .toString('hex');
    expect([0, 1, 2, 3].map((column) => decryptAt(6 + 24 * column, 8, `column ${column}`))).toEqual([
      '6162638000000000',
      '8000000000000000',
      '5c4e800000000000',
      '0000000000000000',
    ]);
    expect(decryptAt(sealed.length - 32, 4, 'mark')).toBe('00000009');
    expect(sealed.subarray(-16)).toEqual(Buffer.from(cmac(sealed.subarray(0, -16), subkey('seal'))));
  });

  it('opens to its values, its number and its mark', async () => {
    const { values, numbers, marks } = await open(sealed);
    expect([0, 1, 2].map((column) => cellAt(values, 0, column).toString())).toEqual(['abc', '', '\\N']);
    expect(values.ends[3]).toBeLessThan(values.starts[3]);
    expect([numbers[0], marks[0]]).toEqual([2 ** 33, 9]);
  });

  it('fails if any one bit is flipped, or under another key', async () => {
    for (let bit = 0; bit < 8 * sealed.length; bit++) {
      const changed = Buffer.from(sealed);
      changed[bit >> 3] ^= 1 << (bit % 8);
      await expect(open(changed), `bit ${bit}`).rejects.toMatchObject({ code: 'TAMPERED' });
    }
    await expect(open(sealed, new RunKeys(Buffer.alloc(32, 8), 4))).rejects.toMatchObject({ code: 'TAMPERED' });
  });
});

describe('padding', () => {
  function classesOf(lengths: number[], mode: 'auto' | 'full' = 'auto') {
    const census = new LengthCensus();
    for (const length of lengths) census.count(length);
    census.hasLongValue = lengths.some((length) => length > 256);
    return census.classes(mode);
  }

  it('has one length for short values, for long ones that it does not quadruple, and when told to', () => {
    const skewed = (longest: number) => [...Array(99).fill(1), longest];
    expect(classesOf(skewed(256))).toEqual([{ width: 264, cells: 100 }]);
    expect(classesOf([1000, 300, 200])).toEqual([{ width: 1008, cells: 3 }]);
    expect(classesOf(skewed(5000), 'full')).toEqual([{ width: 5008, cells: 100 }]);
    expect(classesOf(skewed(5000))).toEqual([
      { width: 64, cells: 99 },
      { width: 5008, cells: 1 },
    ]);
  });

  it('counts each value in the class that it is padded to', () => {
    const length = fc.oneof(fc.nat(300), fc.constantFrom(63, 64, 255, 256, 1023, 1024, 4096, 70_000));
    const property = fc.property(fc.array(length, { minLength: 1, maxLength: 40 }), (lengths) => {
      const classes = classesOf(lengths);
      const widths = lengths.map((value) => paddedWidth(classes, value));
      expect(classes.map(({ width }) => widths.filter((other) => other === width).length)).toEqual(
        classes.map(({ cells }) => cells),
      );
      expect(widths.every((width, index) => width > lengths[index] && width % 8 === 0)).toBe(true);
    });
    fc.assert(property, { seed: 4, numRuns: 500 });
  });
});

describe('a master key', () => {
  const key = MasterKey.generate();
  const line = key.toFileText().trim().split('\n').at(-1)!;
  const secret = Buffer.from(line.slice(12, 76), 'hex');

  it('is read from its file, its line, hex or base64', () => {
    for (const text of [key.toFileText(), `  ${line} `, secret.toString('hex'), secret.toString('base64')]) {
      expect(MasterKey.parse(text, 'here').id).toEqual(key.id);
    }
  });

  it('is refused, without being quoted, if it is mistyped, cut short or doubled', () => {
    const mistyped = line.slice(0, 20) + (line[20] === '0' ? '1' : '0') + line.slice(21);
    for (const text of [mistyped, line.slice(0, -9), `${line}\n${line}`, '']) {
      expect(() => MasterKey.parse(text, 'here')).toThrow(
        expect.objectContaining({ code: 'KEY_INVALID', message: expect.not.stringContaining(line.slice(22, 40)) }),
      );
    }
  });

  it('shows only its id when it is logged', () => {
    expect(Object.keys(key)).toEqual(['id']);
    expect(inspect(key, { showHidden: true }).replaceAll(/\s/g, '')).not.toContain(secret.toString('hex').slice(0, 16));
  });
});
