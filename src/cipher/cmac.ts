import { createCipheriv } from 'node:crypto';
import { bufferOf, copyBytes, viewOf } from '../rows/bytes.js';
import { BLOCK_BYTES, type BlockCipher, blockCipher } from './aes.js';

export const TAG_BYTES = 16;

/** A longer message gets a CBC cipher of its own, which then costs less than a call for each of its blocks. */
const LONG_MESSAGE_BYTES = 2048;

/** Multiplies by x in GF(2¹²⁸): NIST SP 800-38B, section 6.1. */
function double(block: Buffer): Buffer {
  const doubled = Buffer.alloc(BLOCK_BYTES);
  for (let at = 0; at < BLOCK_BYTES; at++) doubled[at] = (block[at]! << 1) | ((block[at + 1] ?? 0) >> 7);
  doubled[BLOCK_BYTES - 1]! ^= -(block[0]! >> 7) & 0x87;
  return doubled;
}

function xorBlock(from: DataView, start: number, to: DataView, at: number): void {
  to.setInt32(at, to.getInt32(at, true) ^ from.getInt32(start, true), true);
  to.setInt32(at + 4, to.getInt32(at + 4, true) ^ from.getInt32(start + 4, true), true);
  to.setInt32(at + 8, to.getInt32(at + 8, true) ^ from.getInt32(start + 8, true), true);
  to.setInt32(at + 12, to.getInt32(at + 12, true) ^ from.getInt32(start + 12, true), true);
}

/** AES-256-CMAC (NIST SP 800-38B) of many messages at once: each AES call advances them all by a block. */
export class Cmac {
  private readonly aes: BlockCipher;
  private readonly wholeBlockKey: DataView;
  private readonly paddedBlockKey: DataView;

  constructor(private readonly key: Uint8Array) {
    this.aes = blockCipher(key);
    const first = double(this.aes(Buffer.alloc(BLOCK_BYTES)));
    this.wholeBlockKey = viewOf(first);
    this.paddedBlockKey = viewOf(double(first));
  }

  /** The tags of the spans of `view`, end to end. */
  tags(view: DataView, starts: Int32Array, ends: Int32Array): DataView {
    const next = starts.slice();
    const states = this.chain(view, next, ends);
    for (let message = 0; message < starts.length; message++) {
      const at = BLOCK_BYTES * message;
      const start = next[message]!;
      const left = ends[message]! - start;
      for (let byte = 0; byte < left; byte++)
        states.setUint8(at + byte, states.getUint8(at + byte) ^ view.getUint8(start + byte));
      if (left < BLOCK_BYTES) states.setUint8(at + left, states.getUint8(at + left) ^ 0x80);
      xorBlock(left < BLOCK_BYTES ? this.paddedBlockKey : this.wholeBlockKey, 0, states, at);
    }
    return viewOf(this.aes(bufferOf(states)));
  }

  /** Runs CBC over all but the last block of each message, and moves `next` to that block. */
  private chain(view: DataView, next: Int32Array, ends: Int32Array): DataView {
    const finalStates = viewOf(Buffer.alloc(BLOCK_BYTES * next.length));
    const active = new Int32Array(next.length);
    let count = 0;
    for (let message = 0; message < next.length; message++) {
      const length = ends[message]! - next[message]!;
      if (length > LONG_MESSAGE_BYTES) {
        const blocks = bufferOf(view).subarray(next[message], (next[message]! += (length - 1) & -BLOCK_BYTES));
        const chained = createCipheriv('aes-256-cbc', this.key, Buffer.alloc(BLOCK_BYTES)).update(blocks);
        chained.copy(bufferOf(finalStates), BLOCK_BYTES * message, chained.length - BLOCK_BYTES);
      } else if (length > BLOCK_BYTES) active[count++] = message;
    }

    let states = viewOf(Buffer.alloc(BLOCK_BYTES * count));
    while (count > 0) {
      let kept = 0;
      for (let slot = 0; slot < count; slot++) {
        const message = active[slot]!;
        const at = BLOCK_BYTES * slot;
        if (ends[message]! - next[message]! <= BLOCK_BYTES) {
          copyBytes(states, at, at + BLOCK_BYTES, finalStates, BLOCK_BYTES * message);
          continue;
        }
        xorBlock(view, next[message]!, states, at);
        next[message]! += BLOCK_BYTES;
        if (kept < slot) copyBytes(states, at, at + BLOCK_BYTES, states, BLOCK_BYTES * kept);
        active[kept++] = message;
      }
      count = kept;
      states = viewOf(this.aes(bufferOf(states).subarray(0, BLOCK_BYTES * count)));
    }
    return finalStates;
  }
}
