import { createCipheriv } from 'node:crypto';
import { bufferOf, viewOf, windowsOf } from '../../rows/bytes.js';
import { type Address, inWorkspace, isLongBatch, type Workspace } from '../../rows/workspace.js';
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

/** AES-256-CMAC (NIST SP 800-38B) of many messages at once: each AES call advances them all by a block. */
export class Cmac {
  private readonly aes: BlockCipher;
  /** For a last block that is whole, and for one that is padded. */
  private readonly lastBlockKeys: Buffer;

  constructor(private readonly key: Uint8Array) {
    this.aes = blockCipher(key);
    const first = double(this.aes(Buffer.alloc(BLOCK_BYTES)));
    this.lastBlockKeys = Buffer.concat([first, double(first)]);
  }

  /** The tags of the spans of `view`, end to end. */
  tags(view: DataView, starts: Int32Array, ends: Int32Array): DataView {
    if (!isLongBatch(view.byteLength)) return inWorkspace((space) => this.tagsIn(space, space.put(view), starts, ends));
    const bytes = bufferOf(view);
    return viewOf(Buffer.concat(Array.from(starts, (start, at) => this.tagOf(bytes.subarray(start, ends[at])))));
  }

  /** The same, of bytes that are in the workspace. */
  tagsIn(space: Workspace, bytes: Address, starts: Int32Array, ends: Int32Array): DataView {
    const size = BLOCK_BYTES * starts.length;
    const [states, tags, keys] = [space.reserve(size), space.reserve(size), space.put(this.lastBlockKeys)];
    space.peek(states, size).fill(0);
    const pending = new Int32Array(3 * starts.length);
    for (let message = 0; message < starts.length; message++) {
      let start = starts[message]!;
      const length = ends[message]! - start;
      if (length > LONG_MESSAGE_BYTES) {
        const chained = (length - 1) & -BLOCK_BYTES;
        space.write(states + BLOCK_BYTES * message, this.chain(space.peek(bytes + start, chained)));
        start += chained;
      }
      pending[3 * message] = start;
      pending[3 * message + 1] = ends[message]! - start;
      pending[3 * message + 2] = message;
    }

    const slots = space.put(pending);
    let count = starts.length;
    while ((count = space.kernels.advanceCmac(bytes, slots, states, count, keys, tags)) > 0)
      space.write(states, this.aes(space.peek(states, BLOCK_BYTES * count)));
    return viewOf(space.take(tags, size));
  }

  private tagOf(message: Buffer): Buffer {
    const chained = Math.max(0, message.length - 1) & -BLOCK_BYTES;
    const isWhole = message.length - chained === BLOCK_BYTES;
    const last = Buffer.concat([message.subarray(chained), Buffer.of(0x80)], BLOCK_BYTES);
    const [state, key] = [
      this.chain(message.subarray(0, chained)),
      this.lastBlockKeys.subarray(isWhole ? 0 : BLOCK_BYTES),
    ];
    return this.aes(last.map((byte, at) => byte ^ state[at]! ^ key[at]!));
  }

  /** The state after some whole blocks. */
  private chain(blocks: Uint8Array): Buffer {
    let state = Buffer.alloc(BLOCK_BYTES);
    const cipher = createCipheriv('aes-256-cbc', this.key, state);
    for (const window of windowsOf(blocks)) state = cipher.update(window).subarray(-BLOCK_BYTES);
    return state;
  }
}
