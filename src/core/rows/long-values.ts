import { createHmac, randomBytes } from 'node:crypto';
import { viewOf } from './bytes.js';

/** Where values are only compared, one that is longer than this is kept as its `standInFor`. */
export const LONGEST_KEPT = 128;

const key = randomBytes(32);
/** One byte longer than any value kept as it is, so that the two kinds cannot meet. */
const standIn = Buffer.alloc(LONGEST_KEPT + 1);

/** HMAC-SHA-256 under a key that only this process holds. The next call overwrites the result. */
export function standInFor(value: Buffer): DataView {
  createHmac('sha256', key).update(value).digest().copy(standIn);
  return viewOf(standIn);
}
