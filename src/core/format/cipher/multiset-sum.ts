import { bufferOf } from '../../rows/bytes.js';
import { BLOCK_BYTES, type BlockCipher } from './aes.js';

/**
 * Sums of secret pseudorandom 128-bit numbers, one for each row: MSet-Add-Hash (Clarke et al., 2003). A sum stands
 * for a multiset of rows in any order, and rows can be added to it and taken from it. It is only stored encrypted.
 */
export function addSums(...sums: bigint[]): bigint {
  return BigInt.asUintN(
    128,
    sums.reduce((total, sum) => total + sum, 0n),
  );
}

/** Lanes of 32 bits add up exactly in floating point for this many blocks. */
const LANE_BLOCKS = 2 ** 20;

export function sumOfBlocks(blocks: DataView): bigint {
  let sum = 0n;
  for (let first = 0; first < blocks.byteLength; first += LANE_BLOCKS * BLOCK_BYTES) {
    const end = Math.min(blocks.byteLength, first + LANE_BLOCKS * BLOCK_BYTES);
    for (let lane = 0; lane < 4; lane++) {
      let total = 0;
      for (let at = first + 4 * lane; at < end; at += BLOCK_BYTES) total += blocks.getUint32(at);
      sum += BigInt(total) << BigInt(32 * (3 - lane));
    }
  }
  return addSums(sum);
}

/** The provider sees the tags, so they pass through AES under another key before they are summed. */
export function sumOfTags(aes: BlockCipher, tags: DataView): bigint {
  const masked = aes(bufferOf(tags));
  return sumOfBlocks(new DataView(masked.buffer, masked.byteOffset, masked.length));
}
