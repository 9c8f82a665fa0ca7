import { viewOf } from '../rows/bytes.js';
import { BLOCK_BYTES, type BlockCipher } from './aes.js';

export const NONCE_BYTES = 12;

/** One column's cells within a buffer. Each is its nonce r at `starts[i]`, then `widths[i]` bytes, a multiple of 4. */
export interface CellSpans {
  starts: Int32Array;
  widths: Int32Array;
}

const reusedBlocks = Buffer.allocUnsafeSlow(2 ** 19);

/** Encrypts or decrypts cells in place: AES-256-CTR with the counter blocks r ‖ 0, r ‖ 1, … */
export function applyKeystream(aes: BlockCipher, view: DataView, { starts, widths }: CellSpans): void {
  let blockCount = 0;
  for (let cell = 0; cell < widths.length; cell++) blockCount += (widths[cell]! + BLOCK_BYTES - 1) >> 4;
  const size = BLOCK_BYTES * blockCount;
  const blocks = size <= reusedBlocks.length ? reusedBlocks.subarray(0, size) : Buffer.allocUnsafe(size);
  const counters = viewOf(blocks);
  for (let cell = 0, at = 0; cell < starts.length; cell++) {
    const start = starts[cell]!;
    const first = view.getInt32(start, true);
    const second = view.getInt32(start + 4, true);
    const third = view.getInt32(start + 8, true);
    for (let counter = 0; counter * BLOCK_BYTES < widths[cell]!; counter++, at += BLOCK_BYTES) {
      counters.setInt32(at, first, true);
      counters.setInt32(at + 4, second, true);
      counters.setInt32(at + 8, third, true);
      counters.setInt32(at + 12, counter);
    }
  }

  const keystream = viewOf(aes(blocks));
  for (let cell = 0, from = 0; cell < starts.length; cell++) {
    const body = starts[cell]! + NONCE_BYTES;
    const width = widths[cell]!;
    for (let at = 0; at < width; at += 4) {
      view.setInt32(body + at, view.getInt32(body + at, true) ^ keystream.getInt32(from + at, true), true);
    }
    from += (width + BLOCK_BYTES - 1) & -BLOCK_BYTES;
  }
}
