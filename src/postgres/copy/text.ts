// COPY's text format: a line for each row, a tab between cells, \N for NULL, and backslash escapes.
// A cell's escaped bytes are its canonical form. They are what is compared, encrypted and restored.
import { type ByteList, viewOf } from '../../rows/bytes.js';
import { IntList } from '../../rows/int-list.js';
import type { RowBatch } from '../../rows/row-batch.js';

export const TAB = 0x09;
export const NEWLINE = 0x0a;
const BACKSLASH = 0x5c;
const CAPITAL_N = 0x4e;

/** Each byte that COPY escapes, and what it writes after the backslash. */
const ESCAPES = new Map(
  Object.entries({ '\b': 'b', '\f': 'f', '\n': 'n', '\r': 'r', '\t': 't', '\v': 'v', '\\': '\\' }).map(
    ([raw, escaped]) => [raw.charCodeAt(0), escaped.charCodeAt(0)] as const,
  ),
);
const UNESCAPES = new Map(Array.from(ESCAPES, ([raw, escaped]) => [escaped, raw]));

/** The high bit of each byte that is below 0x0B, as tab and newline are. */
function lowBytes(word: number): number {
  return ~(((word & 0x7f7f7f7f) + 0x75757575) | word) & 0x80808080;
}

const WINDOW_BYTES = 2 ** 16;
const reusedPlaces = new Int32Array(WINDOW_BYTES);
const MOST_REUSED_BYTES = 2 ** 20;
const reusedBounds = new IntList();

/**
 * Puts the places of the bytes below 0x0B in `reusedPlaces`, and counts them. It takes 32 bytes at a time, since the
 * processor cannot guess which word has one.
 */
function findLowBytes(view: DataView, start: number, end: number): number {
  const places = reusedPlaces;
  let count = 0;
  for (; start + 32 <= end; start += 32) {
    let found = 0;
    // The product gathers the four high bits at the top.
    for (let at = 0; at < 32; at += 4)
      found |= (Math.imul(lowBytes(view.getInt32(start + at, true)), 0x204081) >>> 28) << at;
    for (; found !== 0; found &= found - 1) places[count++] = start + 31 - Math.clz32(found & -found);
  }
  for (; start < end; start++) if (view.getUint8(start) <= NEWLINE) places[count++] = start;
  return count;
}

/** Splits whole lines into cells. */
export function parseLines(lines: Uint8Array, columnCount: number): RowBatch {
  const view = viewOf(lines);
  // V8 folds a constant into hot loops only if it is not exported.
  const tab = TAB;
  const found = lines.length <= MOST_REUSED_BYTES ? reusedBounds : new IntList();
  found.length = 0;
  let cells = 0;
  let rowCount = 0;
  for (let start = 0; start < lines.length; start += WINDOW_BYTES) {
    const count = findLowBytes(view, start, Math.min(lines.length, start + WINDOW_BYTES));
    found.reserve(count);
    const { items } = found;
    for (let index = 0; index < count; index++) {
      const place = reusedPlaces[index]!;
      const byte = view.getUint8(place);
      if (byte < tab) continue;
      items[cells++] = place;
      if (byte !== tab && cells !== ++rowCount * columnCount)
        throw new Error('A COPY row has the wrong number of cells.');
    }
    found.length = cells;
  }
  const bounds = new Int32Array(2 * cells);
  const [starts, ends] = [bounds.subarray(0, cells), bounds.subarray(cells)];
  ends.set(found.toArray());
  for (let cell = 1; cell < cells; cell++) starts[cell] = ends[cell - 1]! + 1;
  return { rowCount, columnCount, view, starts, ends };
}

const BATCH_BYTES = 256 * 1024;

/** Regroups chunks into buffers of whole lines. `tooLong` is given the start of a line that passes `maxLineBytes`. */
export async function* wholeLines(
  chunks: AsyncIterable<Buffer> | Iterable<Buffer>,
  maxLineBytes: number,
  tooLong: (start: Buffer) => Error,
): AsyncGenerator<Buffer> {
  let held: Buffer[] = [];
  let heldBytes = 0;
  let unfinishedBytes = 0;
  for await (const chunk of chunks) {
    const end = chunk.lastIndexOf(NEWLINE) + 1;
    unfinishedBytes = end > 0 ? chunk.length - end : unfinishedBytes + chunk.length;
    if (end > 0 && heldBytes + end >= BATCH_BYTES) {
      yield heldBytes === 0 ? chunk.subarray(0, end) : Buffer.concat([...held, chunk.subarray(0, end)]);
      held = [chunk.subarray(end)];
      heldBytes = unfinishedBytes;
    } else {
      held.push(chunk);
      heldBytes += chunk.length;
    }
    if (unfinishedBytes > maxLineBytes) throw tooLong(Buffer.concat(held).subarray(-unfinishedBytes));
  }
  if (unfinishedBytes > 0) throw new Error('The COPY stream ends inside a row.');
  if (heldBytes > 0) yield Buffer.concat(held);
}

export function isNull(view: DataView, start: number, end: number): boolean {
  return end - start === 2 && view.getUint8(start) === BACKSLASH && view.getUint8(start + 1) === CAPITAL_N;
}

export function appendCell(out: ByteList, value: Uint8Array | null): void {
  for (const byte of value ?? [BACKSLASH, CAPITAL_N]) {
    const escaped = value ? ESCAPES.get(byte) : undefined;
    if (escaped !== undefined) out.appendByte(BACKSLASH);
    out.appendByte(escaped ?? byte);
  }
}

/** The text that a cell stands for. The cell is not NULL. */
export function unescapeCell(cell: Buffer): Buffer {
  if (!cell.includes(BACKSLASH)) return cell;
  const value = Buffer.allocUnsafe(cell.length);
  let length = 0;
  for (let at = 0; at < cell.length; at++)
    value[length++] = cell[at] === BACKSLASH ? UNESCAPES.get(cell[++at]!)! : cell[at]!;
  return value.subarray(0, length);
}

/** Appends some cells of a row as a line. */
export function appendLine(out: ByteList, batch: RowBatch, row: number, columns: readonly number[]): void {
  for (let at = 0; at < columns.length; at++) {
    const cell = row * batch.columnCount + columns[at]!;
    if (at > 0) out.appendByte(TAB);
    out.append(batch.view, batch.starts[cell]!, batch.ends[cell]!);
  }
  out.appendByte(NEWLINE);
}
