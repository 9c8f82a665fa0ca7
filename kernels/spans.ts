import { copy, int, setInt } from './memory';

const TAB: i8 = 0x09;
const NEWLINE: i8 = 0x0a;

/** A bit for each of the 16 bytes from `at` that is `byte` and lies within the text. */
function placesOf(byte: i8, text: usize, length: i32, at: i32): i32 {
  return i8x16.bitmask(i8x16.eq(v128.load(text + at), i8x16.splat(byte))) & ((1 << min(16, length - at)) - 1);
}

export function countLines(text: usize, length: i32): i32 {
  let lines = 0;
  for (let at = 0; at < length; at += 16) lines += popcnt(placesOf(NEWLINE, text, length, at));
  return lines;
}

/** Finds the cells of `rowCount` lines. Returns whether each has `columnCount`. */
export function splitLines(
  text: usize,
  length: i32,
  rowCount: i32,
  columnCount: i32,
  starts: usize,
  ends: usize,
): bool {
  const cellCount = rowCount * columnCount;
  let cell = 0;
  let start = 0;
  for (let at = 0; at < length; at += 64) {
    // 64 bytes at a time, since the processor cannot guess where the loop below ends.
    let found: u64 = 0;
    for (let part = 0; part < 64 && at + part < length; part += 16)
      found |= u64(placesOf(TAB, text, length, at + part) | placesOf(NEWLINE, text, length, at + part)) << part;
    if (cell + i32(popcnt(found)) > cellCount) return false;
    for (; found != 0; found &= found - 1) {
      const end = at + i32(ctz(found));
      setInt(starts, cell, start);
      setInt(ends, cell++, end);
      start = end + 1;
    }
  }
  if (cell < cellCount) return false;
  for (let last = columnCount - 1; last < cellCount; last += columnCount)
    if (load<i8>(text + int(ends, last)) != NEWLINE) return false;
  return true;
}

/** Copies `count` spans, each from its start in `from` to its place in `to`. */
export function copySpans(from: usize, starts: usize, lengths: usize, count: i32, to: usize, places: usize): void {
  for (let span = 0; span < count; span++) copy(to + int(places, span), from + int(starts, span), int(lengths, span));
}
