import { endianness } from 'node:os';
import { wordsOf } from '../rows/bytes.js';
import type { BlockCipher } from './aes.js';
import { END_MARK } from './padding.js';

export const NONCE_BYTES = 12;

/** One column's cells: where each one's nonce r lies in a buffer, and its padded width, a multiple of 4. */
export interface CellSpans {
  starts: Int32Array;
  widths: Int32Array;
}

/** V8 folds a constant into hot loops only if it is not imported or exported. */
const LITTLE_ENDIAN = endianness() === 'LE';
const MARK = END_MARK;
const reusedWords = new Int32Array(2 ** 17);

function swapBytes(word: number): number {
  return (word << 24) | ((word & 0xff00) << 8) | ((word >> 8) & 0xff00) | (word >>> 24);
}

export function copyNonce(nonces: Int32Array, index: number, view: DataView, at: number): void {
  const first = nonces[3 * index]!;
  const second = nonces[3 * index + 1]!;
  const third = nonces[3 * index + 2]!;
  view.setInt32(at, first, LITTLE_ENDIAN);
  view.setInt32(at + 4, second, LITTLE_ENDIAN);
  view.setInt32(at + 8, third, LITTLE_ENDIAN);
}

function counterBlocks(view: DataView, { starts, widths }: CellSpans): Uint8Array {
  let size = 0;
  for (let cell = 0; cell < widths.length; cell++) size += 4 * ((widths[cell]! + 15) >> 4);
  const words = size <= reusedWords.length ? reusedWords : new Int32Array(size);
  for (let cell = 0, at = 0; cell < starts.length; cell++) {
    const start = starts[cell]!;
    const width = widths[cell]!;
    const first = view.getInt32(start, LITTLE_ENDIAN);
    const second = view.getInt32(start + 4, LITTLE_ENDIAN);
    const third = view.getInt32(start + 8, LITTLE_ENDIAN);
    for (let counter = 0; counter << 4 < width; counter++) {
      words[at++] = first;
      words[at++] = second;
      words[at++] = third;
      words[at++] = LITTLE_ENDIAN ? swapBytes(counter) : counter;
    }
  }
  return new Uint8Array(words.buffer, 0, 4 * size);
}

/**
 * AES-256-CTR for one column's cells, with the counter blocks r ‖ 0, r ‖ 1, … Each call takes the keystream of the next
 * cell, so there must be one for each, in order. Padding is done in the same pass, which touches each byte once.
 */
export class Keystream {
  /** Each word has its first byte lowest. */
  private readonly words: Int32Array;
  private next = 0;

  constructor(aes: BlockCipher, nonces: DataView, spans: CellSpans) {
    const bytes = aes(counterBlocks(nonces, spans));
    this.words = wordsOf(LITTLE_ENDIAN ? bytes : bytes.swap32());
  }

  /** Pads the value from `start` up to `end`, which is shorter than `width`, and encrypts it. */
  encrypt(from: DataView, start: number, end: number, to: DataView, at: number, width: number): void {
    const { words } = this;
    const limit = at + width;
    let word = this.take(width);
    for (; start + 4 <= end; start += 4, at += 4) to.setInt32(at, from.getInt32(start, true) ^ words[word++]!, true);
    let last = MARK;
    while (end > start) last = (last << 8) | from.getUint8(--end);
    to.setInt32(at, last ^ words[word++]!, true);
    for (at += 4; at < limit; at += 4) to.setInt32(at, words[word++]!, true);
  }

  encryptFake(to: DataView, at: number, width: number): void {
    const { words } = this;
    for (let word = this.take(width), limit = at + width; at < limit; at += 4) to.setInt32(at, words[word++]!, true);
  }

  /** Returns the value's length, or -1 for a fake. It may overwrite up to 4 bytes after the value. */
  decrypt(from: DataView, start: number, width: number, to: DataView, at: number): number {
    const { words } = this;
    const first = this.take(width);
    let count = width >> 2;
    let last = 0;
    while (last === 0 && --count >= 0) last = from.getInt32(start + 4 * count, true) ^ words[first + count]!;
    if (last === 0) return -1;
    for (let word = 0; word < count; word++)
      to.setInt32(at + 4 * word, from.getInt32(start + 4 * word, true) ^ words[first + word]!, true);
    to.setInt32(at + 4 * count, last, true);
    return 4 * count + 3 - (Math.clz32(last) >> 3);
  }

  /** Encrypts or decrypts a cell that is one big-endian number, with no padding. */
  applyTo(number: number): number {
    return number ^ swapBytes(this.words[this.take(4)]!);
  }

  /** Each cell's share begins with a new block. */
  private take(width: number): number {
    const first = this.next;
    this.next += 4 * ((width + 15) >> 4);
    return first;
  }
}
