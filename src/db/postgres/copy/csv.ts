import { bufferOf, ByteList, viewOf } from '../../../core/rows/bytes.js';
import type { RowBatch } from '../../../core/rows/row-batch.js';
import { isNull, NEWLINE, unescapeCell } from '../../../core/rows/copy-text.js';

const COMMA = 0x2c;
const QUOTE = 0x22;
const BACKSLASH = 0x5c;

/** A backslash is quoted too, so that no line reads as COPY's end mark. */
function needsQuotes(view: DataView, start: number, end: number): boolean {
  for (let at = start; at < end; at++) {
    const byte = view.getUint8(at);
    if (byte === COMMA || byte === QUOTE || byte === BACKSLASH || byte < 0x20) return true;
  }
  return start === end;
}

function appendQuoted(out: ByteList, value: Buffer): void {
  out.appendByte(QUOTE);
  for (let at = 0; at < value.length; at++) {
    if (value[at] === QUOTE) out.appendByte(QUOTE);
    out.appendByte(value[at]!);
  }
  out.appendByte(QUOTE);
}

export function csvHeader(names: readonly string[]): Buffer {
  const out = new ByteList();
  names.forEach((name, index) => {
    const bytes = Buffer.from(name);
    if (needsQuotes(viewOf(bytes), 0, bytes.length)) appendQuoted(out, bytes);
    else out.append(viewOf(bytes), 0, bytes.length);
    out.appendByte(index + 1 < names.length ? COMMA : NEWLINE);
  });
  return out.bytes();
}

/** Rows in the CSV that COPY reads: NULL is nothing, and the empty string is "". */
export function csvRows({ rowCount, columnCount, view, starts, ends }: RowBatch): Buffer {
  const out = new ByteList(view.byteLength + 1024);
  const bytes = bufferOf(view);
  for (let row = 0, cell = 0; row < rowCount; row++) {
    for (let column = 0; column < columnCount; column++, cell++) {
      const start = starts[cell]!;
      const end = ends[cell]!;
      if (!needsQuotes(view, start, end)) out.append(view, start, end);
      else if (!isNull(view, start, end)) appendQuoted(out, unescapeCell(bytes.subarray(start, end)));
      out.appendByte(column + 1 < columnCount ? COMMA : NEWLINE);
    }
  }
  return out.bytes();
}
