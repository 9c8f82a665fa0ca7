import { inspect } from 'node:util';
import { cmac } from '@noble/ciphers/aes.js';
import { describe, expect, it } from 'vitest';
import { Cmac } from '../../../src/core/format/cipher/cmac.js';
import { sumOfBlocks } from '../../../src/core/format/cipher/multiset-sum.js';
import { LengthCensus, paddedWidth } from '../../../src/core/format/cipher/padding.js';
import { MasterKey } from '../../../src/core/format/manifest/master-key.js';
import { bufferOf, viewOf } from '../../../src/core/rows/bytes.js';
import fc from 'fast-check';

const bytes = (length: number) => fc.uint8Array({ minLength: length, maxLength: length });
const offsetsOf = (parts: Uint8Array[]) =>
  Int32Array.from(parts, (_, index) => Buffer.concat(parts.slice(0, index)).length);

describe('the batch cipher', () => {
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
      expect(widths.every((width, index) => width > lengths[index] && (width === 12 || width % 8 === 0))).toBe(true);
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
