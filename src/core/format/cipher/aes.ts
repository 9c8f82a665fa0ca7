import { createCipheriv } from 'node:crypto';

export const BLOCK_BYTES = 16;

/** AES-256 on each block of a buffer. CTR and CMAC are laid over it here, so that one call serves many cells. */
export type BlockCipher = (blocks: Uint8Array) => Buffer;

export function blockCipher(key: Uint8Array): BlockCipher {
  const cipher = createCipheriv('aes-256-ecb', key, null).setAutoPadding(false);
  return (blocks) => cipher.update(blocks);
}
