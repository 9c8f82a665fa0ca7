import { ByteList, viewOf } from '../rows/bytes.js';
import { cellAt, type RowBatch } from '../rows/row-batch.js';
import { isNull, NEWLINE, unescapeCell } from './copy-text.js';

const COMMA = 0x2c;
const QUOTE = 0x22;
/** A backslash is quoted too, so that no line reads as COPY's end mark. */
const NEEDS_QUOTES = new Set(Buffer.from(',"\n\r\\'));

function appendField(out: ByteList, value: Buffer): void {
  if (value.length > 0 && !value.some((byte) => NEEDS_QUOTES.has(byte))) {
    out.append(viewOf(value), 0, value.length);
    return;
  }
  out.appendByte(QUOTE);
  for (const byte of value) {
    if (byte === QUOTE) out.appendByte(QUOTE);
    out.appendByte(byte);
  }
  out.appendByte(QUOTE);
}

export function csvHeader(names: readonly string[]): Buffer {
  const out = new ByteList();
  names.forEach((name, index) => {
    appendField(out, Buffer.from(name));
    out.appendByte(index + 1 < names.length ? COMMA : NEWLINE);
  });
  return out.bytes();
}

/** Rows in the CSV that COPY reads: NULL is nothing, and the empty string is "". */
export function csvRows(batch: RowBatch): Buffer {
  const { rowCount, columnCount, view, starts, ends } = batch;
  const out = new ByteList(view.byteLength + 1024);
  for (let row = 0, cell = 0; row < rowCount; row++) {
    for (let column = 0; column < columnCount; column++, cell++) {
      if (!isNull(view, starts[cell]!, ends[cell]!)) appendField(out, unescapeCell(cellAt(batch, row, column)));
      out.appendByte(column + 1 < columnCount ? COMMA : NEWLINE);
    }
  }
  return out.bytes();
}
