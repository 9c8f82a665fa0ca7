import { timingSafeEqual } from 'node:crypto';
import { tampered } from '../errors.js';
import { bufferOf, copyBytes, viewOf } from '../rows/bytes.js';
import { type RowBatch, rowSpans } from '../rows/row-batch.js';
import { Keystream, NONCE_BYTES } from './cells.js';
import { TAG_BYTES } from './cmac.js';
import { sumOfTags } from './multiset-sum.js';
import type { RunKeys } from './run-keys.js';
import { COUNT_BYTES, LENGTH_BYTES, NUMBER_BYTES, SEAL_BYTES } from './stored-row.js';

export interface OpenedRows {
  numbers: Float64Array;
  marks: Int32Array;
  /** The rows' tags, end to end. */
  tags: DataView;
  sealSum: bigint;
  /** The cells' values, each followed by one spare byte. A fake cell ends before it starts. */
  values: RowBatch;
}

function numbersOf({ rowCount, columnCount, view, starts, ends }: RowBatch): Float64Array {
  const numbers = new Float64Array(rowCount);
  for (let row = 0, field = columnCount - 2; row < rowCount; row++, field += columnCount) {
    const at = starts[field]! + LENGTH_BYTES;
    if (ends[field]! - at !== NUMBER_BYTES || ends[field + 1]! - ends[field]! !== LENGTH_BYTES + SEAL_BYTES) {
      throw tampered("A stored row's number or seal is missing or has the wrong length.");
    }
    numbers[row] = view.getInt32(at) * 2 ** 32 + view.getUint32(at + 4);
  }
  return numbers;
}

/** The tags that the rows should have, and those that they have. */
function tagsOf(fields: RowBatch, keys: RunKeys): { tags: DataView; stored: DataView } {
  const { starts, ends } = rowSpans(fields);
  const stored = viewOf(Buffer.alloc(TAG_BYTES * fields.rowCount));
  for (let row = 0; row < fields.rowCount; row++) {
    starts[row]! -= COUNT_BYTES;
    ends[row]! -= TAG_BYTES;
    copyBytes(fields.view, ends[row]!, ends[row]! + TAG_BYTES, stored, TAG_BYTES * row);
  }
  return { tags: keys.seal.tags(fields.view, starts, ends), stored };
}

function sealHolds(tags: DataView, stored: DataView, row: number): boolean {
  const tagOf = (view: DataView): Buffer => bufferOf(view).subarray(TAG_BYTES * row, TAG_BYTES * (row + 1));
  return timingSafeEqual(tagOf(tags), tagOf(stored));
}

function checkSeals(fields: RowBatch, numbers: Float64Array, keys: RunKeys): DataView {
  const { tags, stored } = tagsOf(fields, keys);
  if (timingSafeEqual(tags, stored)) return tags;
  const broken = numbers.find((_, row) => !sealHolds(tags, stored, row));
  throw tampered(`The stored row numbered ${broken!} fails its seal: it was changed, or is not from this run.`);
}

/** The rows whose seals hold, and whose numbers `wanted` then takes. */
export function intactRows(
  fields: RowBatch,
  keys: RunKeys,
  wanted: (number: number) => boolean = () => true,
): RowBatch {
  const { columnCount } = fields;
  const numbers = numbersOf(fields);
  const { tags, stored } = tagsOf(fields, keys);
  const allHold = timingSafeEqual(tags, stored);
  const rows = [...numbers.keys()].filter((row) => (allHold || sealHolds(tags, stored, row)) && wanted(numbers[row]!));
  if (rows.length === fields.rowCount) return fields;
  const pick = (spans: Int32Array): Int32Array => {
    const picked = new Int32Array(rows.length * columnCount);
    rows.forEach((row, at) => picked.set(spans.subarray(row * columnCount, (row + 1) * columnCount), at * columnCount));
    return picked;
  };
  return { ...fields, rowCount: rows.length, starts: pick(fields.starts), ends: pick(fields.ends) };
}

/** For each column, then for the mark. */
function keystreamsOf({ rowCount, columnCount, view, starts, ends }: RowBatch, keys: RunKeys): Keystream[] {
  const spans = { starts: new Int32Array(rowCount), widths: new Int32Array(rowCount) };
  return keys.cells.map((aes, column) => {
    const isMark = column === columnCount - 2;
    for (let row = 0, field = isMark ? column + 1 : column; row < rowCount; row++, field += columnCount) {
      spans.starts[row] = starts[field]! + LENGTH_BYTES;
      spans.widths[row] = ends[field]! - spans.starts[row]! - NONCE_BYTES - (isMark ? TAG_BYTES : 0);
    }
    return new Keystream(aes, view, spans);
  });
}

/** Checks the seals of stored rows, and only then decrypts them. Each of `fields` is a span that begins with its length. */
export function openRows(fields: RowBatch, keys: RunKeys): OpenedRows {
  const { rowCount, view: stored, starts: fieldStarts, ends: fieldEnds } = fields;
  const columnCount = fields.columnCount - 2;
  const numbers = numbersOf(fields);
  const tags = checkSeals(fields, numbers, keys);

  const streams = keystreamsOf(fields, keys);
  const header = LENGTH_BYTES + NONCE_BYTES;
  // A value and its spare byte take no more than its padded width.
  const view = viewOf(Buffer.allocUnsafeSlow(stored.byteLength - header * rowCount * columnCount));
  const [starts, ends] = [new Int32Array(rowCount * columnCount), new Int32Array(rowCount * columnCount)];
  const marks = new Int32Array(rowCount);
  for (let row = 0, field = 0, cell = 0, at = 0; row < rowCount; row++, field += 2) {
    for (let column = 0; column < columnCount; column++, field++, cell++) {
      const start = fieldStarts[field]! + header;
      starts[cell] = at;
      at += streams[column]!.decrypt(stored, start, fieldEnds[field]! - start, view, at);
      ends[cell] = at++;
    }
    marks[row] = streams[columnCount]!.applyTo(stored.getInt32(fieldStarts[field + 1]! + header));
  }
  const values = { rowCount, columnCount, view, starts, ends };
  return { numbers, marks, tags, sealSum: sumOfTags(keys.completeness, tags), values };
}
