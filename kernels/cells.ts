// Cells under their keystreams. docs/format.md has the layout, and src/core/format/cipher/stored-row.ts the same sizes.
import { bigEndianAt, copy, int, paddedBlock, setBigEndian, setInt } from './memory';

/** Ends a value, before the zeros that pad it (ISO/IEC 7816-4). A fake cell is zeros alone. */
const END_MARK = 0x80;
/** Takes the last byte of a cell whose value goes on in the row's tail, up to a newline. COPY escapes that within a value. */
const TAIL_MARK = 0x81;
const TAB: u8 = 0x09;
const NEWLINE: u8 = 0x0a;
const NONCE_BYTES = 12;
const MARK_BYTES = 4;
const TAG_BYTES = 16;

/** As `describeRows` writes it. */
@unmanaged
class Format {
  columnCount: i32;
  cellNonceBytes: i32;
  secretBytes: i32;
  tailBytes: i32;
}

/** These follow the format. */
@unmanaged
class Column {
  /** The keystream of a constant column, or 0. */
  constant: usize;
  isTailed: i32;
  isOpened: i32;
  isWanted: i32;
  /** The rows with lower numbers take the constant's keystream. */
  constantUntil: f64;
}

function columnOf(format: Format, index: i32): Column {
  return changetype<Column>(changetype<usize>(format) + offsetof<Format>() + index * offsetof<Column>());
}

/** CTR's counter blocks r ‖ 0, r ‖ 1, … for each nonce, as many as its width needs. */
export function layCounters(nonces: usize, starts: usize, widths: usize, count: i32, to: usize): void {
  for (let span = 0; span < count; span++) {
    const nonce = v128.load(nonces + int(starts, span));
    const width = int(widths, span);
    for (let counter = 0; counter << 4 < width; counter++, to += 16)
      v128.store(to, i32x4.replace_lane(nonce, 3, bswap<i32>(counter)));
  }
}

function xor(to: usize, from: usize, stream: usize, width: i32): void {
  for (let at = 0; at < width; at += 16) v128.store(to + at, v128.xor(v128.load(from + at), v128.load(stream + at)));
}

/**
 * Writes each row from its bound up to its tag. `widths` are by row and part, and `fakes` are pairs of a cell and its
 * width, up to a -1. Returns false if a value does not fit.
 */
export function encryptRows(
  format: Format,
  rowCount: i32,
  plain: usize,
  starts: usize,
  ends: usize,
  widths: usize,
  fakes: usize,
  streams: usize,
  streamStarts: usize,
  nonces: usize,
  marks: usize,
  pieces: usize,
  firstNumber: f64,
  to: usize,
  bounds: usize,
): bool {
  const columnCount = format.columnCount;
  const pieceBytes = format.secretBytes - MARK_BYTES - format.tailBytes;
  for (let row = 0, cell = 0; row < rowCount; row++) {
    const tag = to + int(bounds, row + 1) - TAG_BYTES;
    let tail = tag - format.tailBytes;
    let stream = streams + int(streamStarts, row);
    let at = to + int(bounds, row);
    store<u16>(at, bswap<u16>(u16(columnCount + 2)));
    at += 2;

    for (let index = 0; index < columnCount; index++, cell++) {
      const column = columnOf(format, index);
      const width = int(widths, cell + row);
      setBigEndian(at, width);
      at += 4;

      const value = plain + int(starts, cell);
      let length = int(ends, cell) - int(starts, cell);
      let mark = END_MARK;
      if (load<i32>(fakes) == cell) {
        // The line has the tabs of a fake pack.
        length = mark = 0;
        fakes += 8;
      } else if (length >= width) {
        const rest = length - (width - 1);
        if (!column.isTailed || usize(rest) >= tag - tail) return false;
        copy(tail, value + width - 1, rest);
        store<u8>(tail + rest, NEWLINE);
        tail += rest + 1;
        length = width - 1;
        mark = TAIL_MARK;
      }
      const own = firstNumber + row < column.constantUntil ? column.constant : stream;
      for (let offset = 0; offset < width; offset += 16)
        v128.store(at + offset, v128.xor(paddedBlock(value, length, offset, mark), v128.load(own + offset)));
      stream += width;
      at += width;
    }
    // The last block runs into the tag, which is written later.
    for (; tail < tag; tail += 16) v128.store(tail, i8x16.splat(0));

    setBigEndian(at, 8);
    store<i64>(at + 4, bswap<i64>(i64(firstNumber) + row));
    setBigEndian(at + 12, NONCE_BYTES + format.secretBytes + TAG_BYTES);
    v128.store(at + 16, v128.load(nonces));
    nonces += NONCE_BYTES;
    const secrets = at + 16 + NONCE_BYTES;
    setBigEndian(secrets, int(marks, row));
    copy(secrets + MARK_BYTES, pieces + row * pieceBytes, pieceBytes);
    xor(secrets, secrets, stream, format.secretBytes);
  }
  return true;
}

/** Decrypts the secrets that end at each of `tagStarts`, end to end. They take the last of each row's keystream. */
export function openSecrets(
  format: Format,
  rowCount: i32,
  stored: usize,
  tagStarts: usize,
  streams: usize,
  streamStarts: usize,
  rowWidths: usize,
  to: usize,
  marks: usize,
): void {
  const width = format.secretBytes;
  for (let row = 0; row < rowCount; row++, to += width) {
    xor(
      to,
      stored + int(tagStarts, row) - width,
      streams + int(streamStarts, row) + int(rowWidths, row) - width,
      width,
    );
    setInt(marks, row, bigEndianAt(to));
  }
}

/** Returns the value's length, or -1 for a fake. The mark that ends the value is left after it. */
function decryptCell(to: usize, from: usize, stream: usize, width: i32): i32 {
  let length = -1;
  for (let at = 0; at < width; at += 16) {
    const block = v128.xor(v128.load(from + at), v128.load(stream + at));
    v128.store(to + at, block);
    const filled = i8x16.bitmask(i8x16.ne(block, i8x16.splat(0))) & ((1 << min(16, width - at)) - 1);
    length = select(at + 31 - clz(filled), length, filled != 0);
  }
  return length;
}

/**
 * Turns rows whose seals hold into lines of the wanted values, and returns their bytes. A fake cell ends before it
 * starts. If no column is wanted, each row has one empty value.
 */
export function decryptRows(
  format: Format,
  rowCount: i32,
  stored: usize,
  rowStarts: usize,
  numbers: usize,
  streams: usize,
  streamStarts: usize,
  secrets: usize,
  to: usize,
  starts: usize,
  ends: usize,
): i32 {
  const columnCount = format.columnCount;
  const prefix = format.cellNonceBytes;
  let at = 0;
  for (let row = 0, cell = 0; row < rowCount; row++) {
    const firstCell = cell;
    const lineStart = at;
    const number = load<f64>(numbers + 8 * row);
    let field = stored + int(rowStarts, row) + 2;
    let stream = streams + int(streamStarts, row);
    let tail = secrets + (row + 1) * format.secretBytes - format.tailBytes;

    for (let index = 0; index < columnCount; index++) {
      const column = columnOf(format, index);
      const width = bigEndianAt(field) - prefix;
      field += 4 + prefix;
      if (column.isOpened) {
        const length = decryptCell(to + at, field, number < column.constantUntil ? column.constant : stream, width);
        let end = at + length;
        if (column.isTailed && length >= 0 && load<u8>(to + end) == TAIL_MARK) {
          for (; load<u8>(tail) != NEWLINE; tail++) store<u8>(to + end++, load<u8>(tail));
          tail++;
        }
        if (column.isWanted) {
          setInt(starts, cell, at);
          setInt(ends, cell++, end);
          if (length >= 0) store<u8>(to + end, TAB);
          at = end + 1;
        }
      }
      field += width;
      stream += width;
    }
    if (cell == firstCell) {
      setInt(starts, cell, at);
      setInt(ends, cell++, at++);
    }
    if (at > lineStart) store<u8>(to + at - 1, NEWLINE);
  }
  return at;
}
