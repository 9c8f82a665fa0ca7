import { endianness } from 'node:os';
import { wordsOf } from '../rows/bytes.js';
import type { BlockCipher } from './aes.js';

export const NONCE_BYTES = 12;

/** One column's cells within a buffer. Each is its nonce r at `starts[i]`, then `widths[i]` bytes, a multiple of 4. */
export interface CellSpans {
  starts: Int32Array;
  widths: Int32Array;
}

/** V8 folds a constant into hot loops only if it is not imported or exported. Hence `nonceBytes` below, too. */
const LITTLE_ENDIAN = endianness() === 'LE';
const reusedWords = new Int32Array(2 ** 17);

function bigEndian(word: number): number {
  return LITTLE_ENDIAN ? (word << 24) | ((word & 0xff00) << 8) | ((word >> 8) & 0xff00) | (word >>> 24) : word;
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
      words[at++] = bigEndian(counter);
    }
  }
  return new Uint8Array(words.buffer, 0, 4 * size);
}

/** Each cell's share of the keystream begins with a new block. */
function xorCells(view: DataView, { starts, widths }: CellSpans, keystream: Int32Array): void {
  const nonceBytes = NONCE_BYTES;
  for (let cell = 0, word = 0; cell < starts.length; cell++, word = (word + 3) & -4) {
    let at = starts[cell]! + nonceBytes;
    const end = at + widths[cell]!;
    for (; at + 8 <= end; at += 8) {
      const first = view.getInt32(at, LITTLE_ENDIAN) ^ keystream[word++]!;
      const second = view.getInt32(at + 4, LITTLE_ENDIAN) ^ keystream[word++]!;
      view.setInt32(at, first, LITTLE_ENDIAN);
      view.setInt32(at + 4, second, LITTLE_ENDIAN);
    }
    if (at < end) view.setInt32(at, view.getInt32(at, LITTLE_ENDIAN) ^ keystream[word++]!, LITTLE_ENDIAN);
  }
}

/** Encrypts or decrypts cells in place: AES-256-CTR with the counter blocks r ‖ 0, r ‖ 1, … */
export function applyKeystream(aes: BlockCipher, view: DataView, spans: CellSpans): void {
  xorCells(view, spans, wordsOf(aes(counterBlocks(view, spans))));
}
