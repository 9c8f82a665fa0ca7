// Passes over one column of a batch, whose cell `row * columnCount + column` runs from its start up to its end.
import { int, setInt } from './memory';

function stir(hash: u32, shift: u32, word: u32, factor: u32): u32 {
  return (hash ^ (hash >> shift) ^ word) * factor;
}

/** `hashBytes` of src/core/rows/bytes.ts, which hashes single values. A test holds the two together. */
function hashBytes(start: usize, end: usize): u32 {
  let hash = u32(end - start) * 0x27d4eb2f;
  let other: u32 = 0;
  if (end - start < 4) for (; start < end; start++) other = (other << 8) | load<u8>(start);
  else {
    const nextToLast = max(start, end - 8);
    for (; start + 8 < end; start += 8) {
      hash = stir(hash, 15, load<u32>(start), 0x9e3779b1);
      other = stir(other, 13, load<u32>(start + 4), 0xc2b2ae3d);
    }
    hash = stir(hash, 15, load<u32>(nextToLast), 0x9e3779b1);
    other = stir(other, 13, load<u32>(end - 4), 0xc2b2ae3d);
  }
  hash = stir(stir(hash, 15, other ^ (other >> 13), 0x9e3779b1), 15, 0, 0x85ebca77);
  return hash ^ (hash >> 16);
}

export function hashColumn(
  bytes: usize,
  starts: usize,
  ends: usize,
  rowCount: i32,
  columnCount: i32,
  column: i32,
  to: usize,
): void {
  for (let row = 0, cell = column; row < rowCount; row++, cell += columnCount)
    setInt(to, row, hashBytes(bytes + int(starts, cell), bytes + int(ends, cell)));
}

/** A backslash and an N. */
const NULL_TEXT = 0x4e5c;

/** Writes three integers: the longest cell's length, all cells' bytes, and whether one is NULL. */
export function measureColumn(
  bytes: usize,
  starts: usize,
  ends: usize,
  rowCount: i32,
  columnCount: i32,
  column: i32,
  to: usize,
): void {
  let longest = 0;
  let total = 0;
  let hasNull = 0;
  for (let row = 0, cell = column; row < rowCount; row++, cell += columnCount) {
    const length = int(ends, cell) - int(starts, cell);
    longest = max(longest, length);
    total += length;
    hasNull |= i32(length == 2) & i32(load<u16>(bytes + int(starts, cell)) == NULL_TEXT);
  }
  setInt(to, 0, longest);
  setInt(to, 1, total);
  setInt(to, 2, hasNull);
}

/** `mixHash` of src/core/rows/bytes.ts, for four rows at a time. It may go three rows past the last. */
export function mixHashes(mixed: usize, hashes: usize, rowCount: i32): void {
  for (let at = 0; at < rowCount << 2; at += 16) {
    const product = i32x4.mul(v128.xor(v128.load(mixed + at), v128.load(hashes + at)), i32x4.splat(0x9e3779b1));
    v128.store(mixed + at, i32x4.mul(v128.xor(product, i32x4.shr_u(product, 15)), i32x4.splat(0x85ebca77)));
  }
}
