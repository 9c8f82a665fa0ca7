export function int(array: usize, index: i32): i32 {
  return load<i32>(array + (usize(index) << 2));
}

export function setInt(array: usize, index: i32, value: i32): void {
  store<i32>(array + (usize(index) << 2), value);
}

export function bigEndianAt(at: usize): i32 {
  return bswap<i32>(load<i32>(at));
}

export function setBigEndian(at: usize, value: i32): void {
  store<i32>(at, bswap<i32>(value));
}

/** The 16 bytes from `offset` of a value that is followed by `mark` and then by zeros. */
export function paddedBlock(value: usize, length: i32, offset: i32, mark: i32): v128 {
  const places = v128(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
  const end = i8x16.splat(i8(max(-1, min(16, length - offset))));
  const kept = v128.and(v128.load(value + min(offset, length)), i8x16.lt_s(places, end));
  return v128.or(kept, v128.and(i8x16.splat(i8(mark)), i8x16.eq(places, end)));
}

/** Writes exactly `length` bytes. `memory.copy` leaves the module, which costs more than a short copy does. */
export function copy(to: usize, from: usize, length: i32): void {
  if (length < 16) {
    for (let at = 0; at < length; at++) store<u8>(to + at, load<u8>(from + at));
    return;
  }
  for (let at = 0; at < length - 16; at += 16) v128.store(to + at, v128.load(from + at));
  v128.store(to + length - 16, v128.load(from + length - 16));
}
