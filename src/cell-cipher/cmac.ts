import { createCipheriv } from 'node:crypto';
import { endianness } from 'node:os';
import { bufferOf, viewOf, wordsOf } from '../rows/bytes.js';
import { indexesByKey } from '../rows/int-list.js';
import { BLOCK_BYTES, blockCipher, type BlockCipher } from './aes.js';

export const TAG_BYTES = 16;
/** V8 folds a constant into hot loops only if it is not imported. */
const LITTLE_ENDIAN = endianness() === 'LE';

/** A longer message gets a CBC cipher of its own, which then costs less than a call for each of its blocks. */
const LONG_MESSAGE_BYTES = 2048;
const MOST_ROUNDS = LONG_MESSAGE_BYTES / BLOCK_BYTES;

/** Multiplies by x in GF(2¹²⁸): NIST SP 800-38B, section 6.1. */
function double(block: Buffer): Buffer {
  const doubled = Buffer.alloc(BLOCK_BYTES);
  for (let at = 0; at < BLOCK_BYTES; at++) doubled[at] = (block[at]! << 1) | ((block[at + 1] ?? 0) >> 7);
  doubled[BLOCK_BYTES - 1]! ^= -(block[0]! >> 7) & 0x87;
  return doubled;
}

function xorBlock(from: DataView, start: number, to: DataView, at: number): void {
  const first = to.getInt32(at, true) ^ from.getInt32(start, true);
  const second = to.getInt32(at + 4, true) ^ from.getInt32(start + 4, true);
  const third = to.getInt32(at + 8, true) ^ from.getInt32(start + 8, true);
  const fourth = to.getInt32(at + 12, true) ^ from.getInt32(start + 12, true);
  to.setInt32(at, first, true);
  to.setInt32(at + 4, second, true);
  to.setInt32(at + 8, third, true);
  to.setInt32(at + 12, fourth, true);
}

/** By message: how many fewer AES calls it takes part in than the most. An empty or a long one takes part in one. */
function roundsToSpare(starts: Int32Array, ends: Int32Array): Int32Array {
  const spare = new Int32Array(starts.length);
  for (let message = 0; message < starts.length; message++) {
    const length = ends[message]! - starts[message]!;
    spare[message] = MOST_ROUNDS - (length === 0 || length > LONG_MESSAGE_BYTES ? 1 : (length + 15) >> 4);
  }
  return spare;
}

/** Mixes the block at `offset` of each of the first `count` messages into its state. */
function absorb(view: DataView, starts: Int32Array, offset: number, states: Int32Array, count: number): void {
  for (let slot = 0, word = 0; slot < count; slot++) {
    const at = starts[slot]! + offset;
    const first = view.getInt32(at, LITTLE_ENDIAN);
    const second = view.getInt32(at + 4, LITTLE_ENDIAN);
    const third = view.getInt32(at + 8, LITTLE_ENDIAN);
    const fourth = view.getInt32(at + 12, LITTLE_ENDIAN);
    states[word++]! ^= first;
    states[word++]! ^= second;
    states[word++]! ^= third;
    states[word++]! ^= fourth;
  }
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
    // With the longest first, the messages that are still going are always the first few.
    const byRounds = indexesByKey(roundsToSpare(starts, ends), MOST_ROUNDS);
    const messages = byRounds.items;
    const next = new Int32Array(messages.length);
    let states = viewOf(Buffer.alloc(BLOCK_BYTES * messages.length));
    for (let slot = 0; slot < messages.length; slot++) {
      const start = starts[messages[slot]!]!;
      const end = ends[messages[slot]!]!;
      next[slot] = end - start > LONG_MESSAGE_BYTES ? this.chainAlone(view, start, end, states, slot) : start;
    }

    const tags = viewOf(Buffer.alloc(BLOCK_BYTES * messages.length));
    for (let round = 0, count = messages.length; count > 0; round++) {
      const going = byRounds.starts[MOST_ROUNDS - 1 - round]!;
      const offset = BLOCK_BYTES * round;
      absorb(view, next, offset, wordsOf(states), going);
      for (let slot = going; slot < count; slot++)
        this.absorbLast(view, next[slot]! + offset, ends[messages[slot]!]!, states, BLOCK_BYTES * slot);
      states = viewOf(this.aes(bufferOf(states).subarray(0, BLOCK_BYTES * count)));
      for (let slot = going; slot < count; slot++)
        xorBlock(states, BLOCK_BYTES * slot, tags, BLOCK_BYTES * messages[slot]!);
      count = going;
    }
    return tags;
  }

  /** Runs CBC over all but the last block of one message, and returns where that block starts. */
  private chainAlone(view: DataView, start: number, end: number, states: DataView, slot: number): number {
    const last = start + ((end - start - 1) & -BLOCK_BYTES);
    const cipher = createCipheriv('aes-256-cbc', this.key, Buffer.alloc(BLOCK_BYTES));
    const chained = cipher.update(bufferOf(view).subarray(start, last));
    xorBlock(viewOf(chained), chained.length - BLOCK_BYTES, states, BLOCK_BYTES * slot);
    return last;
  }

  private absorbLast(view: DataView, start: number, end: number, states: DataView, at: number): void {
    const isWhole = end - start === BLOCK_BYTES;
    xorBlock(isWhole ? this.wholeBlockKey : this.paddedBlockKey, 0, states, at);
    for (; start + 4 <= end; start += 4, at += 4)
      states.setInt32(at, states.getInt32(at, true) ^ view.getInt32(start, true), true);
    if (isWhole) return;
    let padded = 0x80;
    while (end > start) padded = (padded << 8) | view.getUint8(--end);
    states.setInt32(at, states.getInt32(at, true) ^ padded, true);
  }
}
