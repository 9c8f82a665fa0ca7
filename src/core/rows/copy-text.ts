// COPY's text format: a line for each row, a tab between cells, \N for NULL, and backslash escapes.
// A cell's escaped bytes are its canonical form. They are what is compared, encrypted and restored.
import { bufferOf, type ByteList, viewOf } from './bytes.js';
import { IntList } from './int-list.js';
import type { RowBatch } from './row-batch.js';
import { inWorkspace, isLongBatch } from './workspace.js';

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

const wrongCellCount = (): Error => new Error('A COPY row has the wrong number of cells.');

function parseLongLines(lines: Buffer, columnCount: number): RowBatch {
  const [starts, ends] = [new IntList(), new IntList()];
  for (let first = 0; first < lines.length;) {
    const line = lines.subarray(first, lines.indexOf(NEWLINE, first));
    for (let column = 0, start = 0; column < columnCount; column++) {
      const tab = line.indexOf(TAB, start);
      if (tab < 0 !== (column + 1 === columnCount)) throw wrongCellCount();
      starts.push(first + start);
      ends.push(first + (tab < 0 ? line.length : tab));
      start = tab + 1;
    }
    first += line.length + 1;
  }
  const rowCount = starts.length / columnCount;
  return { rowCount, columnCount, view: viewOf(lines), starts: starts.toArray(), ends: ends.toArray() };
}

/** Splits whole lines into cells. */
export function parseLines(lines: Uint8Array, columnCount: number): RowBatch {
  if (isLongBatch(lines.length)) return parseLongLines(bufferOf(lines), columnCount);
  return inWorkspace((space) => {
    const text = space.put(lines);
    const rowCount = space.kernels.countLines(text, lines.length);
    const cells = rowCount * columnCount;
    const at = space.reserve(8 * cells);
    if (!space.kernels.splitLines(text, lines.length, rowCount, columnCount, at, at + 4 * cells))
      throw wrongCellCount();
    return { rowCount, columnCount, view: viewOf(lines), ...space.takeSpans(at, cells) };
  });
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
      const lines = heldBytes === 0 ? chunk.subarray(0, end) : Buffer.concat([...held, chunk.subarray(0, end)]);
      [held, heldBytes] = [[chunk.subarray(end)], unfinishedBytes];
      yield lines;
    } else {
      held.push(chunk);
      heldBytes += chunk.length;
    }
    if (unfinishedBytes > maxLineBytes) throw tooLong(Buffer.concat(held).subarray(-unfinishedBytes));
  }
  if (unfinishedBytes > 0) throw new Error('The COPY stream ends inside a row.');
  if (heldBytes > 0) yield Buffer.concat(held.splice(0));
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
