// A stored row is a 16-bit count of fields, then each field after its 32-bit length: the cells, the row's number
// and the seal. The seal is the row's encrypted mark, then a tag over every byte of the row before the tag.
import { NONCE_BYTES } from './cells.js';
import { TAG_BYTES } from './cmac.js';

export const COUNT_BYTES = 2;
export const LENGTH_BYTES = 4;
export const NUMBER_BYTES = 8;
export const MARK_WIDTH = 4;
export const SEAL_BYTES = NONCE_BYTES + MARK_WIDTH + TAG_BYTES;

/** The bytes of a stored row, less its cells' padded widths. */
export function rowOverhead(columnCount: number): number {
  return COUNT_BYTES + columnCount * (LENGTH_BYTES + NONCE_BYTES) + 2 * LENGTH_BYTES + NUMBER_BYTES + SEAL_BYTES;
}

/** Where a row of our own, in which no field is NULL, ends. */
export function endOfRow(view: DataView, start: number): number {
  let at = start + COUNT_BYTES;
  for (let fields = view.getInt16(start); fields > 0; fields--) at += LENGTH_BYTES + view.getInt32(at);
  return at;
}

/** A real row's mark is its place in the source, from 1. An added row's is negative, and gives its reason. */
export function markOfReason(reasonIndex: number): number {
  return -1 - reasonIndex;
}

export function reasonOfMark(mark: number): number {
  return -1 - mark;
}
