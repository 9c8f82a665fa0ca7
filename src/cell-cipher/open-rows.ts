import { timingSafeEqual } from 'node:crypto';
import { tampered } from '../errors.js';
import { bufferOf, copyBytes, viewOf } from '../rows/bytes.js';
import { pickRows, type RowBatch, rowSpans } from '../rows/row-batch.js';
import { TAG_BYTES } from './cmac.js';
import { applyKeystream, constantStreams, RowKeystreams } from './keystreams.js';
import { sumOfTags } from './multiset-sum.js';
import { TAIL_MARK, TAIL_SEPARATOR } from './padding.js';
import type { RunKeys } from './run-keys.js';
import { noncesPerRow } from './seal-rows.js';
import {
  cellNonceBytes,
  COUNT_BYTES,
  LENGTH_BYTES,
  MARK_BYTES,
  NUMBER_BYTES,
  type RowFormat,
  secretBytes,
} from './stored-row.js';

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
    if (ends[field]! - at !== NUMBER_BYTES || ends[field + 1]! - ends[field]! < LENGTH_BYTES + TAG_BYTES) {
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
  const numbers = numbersOf(fields);
  const { tags, stored } = tagsOf(fields, keys);
  const allHold = timingSafeEqual(tags, stored);
  const rows = [...numbers.keys()].filter((row) => (allHold || sealHolds(tags, stored, row)) && wanted(numbers[row]!));
  return rows.length === fields.rowCount ? fields : pickRows(fields, Int32Array.from(rows));
}

/** The rows' keystreams, and their secrets, end to end. */
function keystreamsOf(fields: RowBatch, rows: RowFormat, keys: RunKeys): { streams: RowKeystreams; secrets: DataView } {
  const { rowCount, columnCount: fieldCount, view, starts, ends } = fields;
  const [parts, header, width] = [fieldCount - 1, LENGTH_BYTES + cellNonceBytes(rows), secretBytes(rows)];
  const [widths, nonces] = [new Int32Array(rowCount * parts), new Int32Array(rowCount * noncesPerRow(rows))];
  for (let row = 0, field = 0, part = 0, nonce = 0; row < rowCount; row++, field += 2) {
    for (const end = field + parts - 1; field < end; field++) {
      widths[part++] = ends[field]! - starts[field]! - header;
      if (header > LENGTH_BYTES) nonces[nonce++] = starts[field]! + LENGTH_BYTES;
    }
    widths[part++] = width;
    nonces[nonce++] = starts[field + 1]! + LENGTH_BYTES;
  }
  const streams = new RowKeystreams(keys, widths, parts);
  if (rows.format) streams.startByRow(view, nonces);
  else streams.startByPart(view, nonces);
  const secrets = viewOf(Buffer.allocUnsafeSlow(rowCount * width));
  for (let row = 0; row < rowCount; row++) {
    const start = ends[(row + 1) * fieldCount - 1]! - TAG_BYTES - width;
    applyKeystream(streams.words, streams.secretsOf(row), view, start, secrets, row * width, width);
  }
  if (rows.format) streams.joinPieces(secrets, MARK_BYTES, width);
  return { streams, secrets };
}

/** Returns the value's length, or -1 for a fake. The mark that ends the value is left after it. */
function decryptCell(
  words: Int32Array,
  first: number,
  from: DataView,
  start: number,
  width: number,
  to: DataView,
  at: number,
): number {
  let count = width >> 2;
  let last = 0;
  while (last === 0 && --count >= 0) last = from.getInt32(start + 4 * count, true) ^ words[first + count]!;
  if (last === 0) return -1;
  for (let word = 0; word < count; word++)
    to.setInt32(at + 4 * word, from.getInt32(start + 4 * word, true) ^ words[first + word]!, true);
  to.setInt32(at + 4 * count, last, true);
  return 4 * count + 3 - (Math.clz32(last) >> 3);
}

/**
 * Checks the seals of stored rows, and only then decrypts them. Each of `fields` is a span that begins with its length.
 * With `wanted`, the values are those of these columns alone, or an empty one for each row if there is none.
 */
export function openRows(fields: RowBatch, rows: RowFormat, keys: RunKeys, wanted?: number[]): OpenedRows {
  const { rowCount, view: stored, starts: fieldStarts, ends: fieldEnds } = fields;
  const columnCount = fields.columnCount - 2;
  const numbers = numbersOf(fields);
  const tags = checkSeals(fields, numbers, keys);
  const { streams, secrets } = keystreamsOf(fields, rows, keys);
  const [words, constants] = [streams.words, constantStreams(rows, keys)];
  const [header, secretWidth] = [LENGTH_BYTES + cellNonceBytes(rows), secretBytes(rows)];
  const tailAt = secretWidth - (rows.tailWidth ?? 0);
  const tailed = rows.columns.map((column) => column.tailed === true);
  const isWanted = rows.columns.map((_, column) => wanted?.includes(column) ?? true);
  // A value's place in the tail follows from those before it.
  const isOpened = isWanted.map(
    (is, column) =>
      is || (tailed[column]! && tailed.some((other, later) => other && later > column && isWanted[later])),
  );
  const valueCount = Math.max(1, wanted?.length ?? columnCount);
  // A value and its spare byte take no more than its padded width and its share of the tail.
  const view = viewOf(Buffer.allocUnsafeSlow(stored.byteLength - header * rowCount * columnCount));
  const [starts, ends] = [new Int32Array(rowCount * valueCount), new Int32Array(rowCount * valueCount)];
  const marks = new Int32Array(rowCount);
  for (let row = 0, field = 0, cell = 0, at = 0; row < rowCount; row++, field += 2) {
    let word = streams.firsts[row]!;
    let tail = row * secretWidth + tailAt;
    for (let column = 0; column < columnCount; column++, field++) {
      const start = fieldStarts[field]! + header;
      const width = fieldEnds[field]! - start;
      if (!isOpened[column]) {
        word += width >> 2;
        continue;
      }
      const constant = constants[column];
      starts[cell] = at;
      const length = constant
        ? decryptCell(constant, 0, stored, start, width, view, at)
        : decryptCell(words, word, stored, start, width, view, at);
      word += width >> 2;
      at += length;
      if (tailed[column] && length >= 0 && view.getUint8(at) === TAIL_MARK)
        for (let byte; (byte = secrets.getUint8(tail++)) !== TAIL_SEPARATOR;) view.setUint8(at++, byte);
      if (isWanted[column]) ends[cell++] = at++;
      else at = starts[cell]!;
    }
    if (wanted?.length === 0) starts[cell] = ends[cell++] = at++;
    marks[row] = secrets.getInt32(row * secretWidth);
  }
  const values = { rowCount, columnCount: valueCount, view, starts, ends };
  return { numbers, marks, tags, sealSum: sumOfTags(keys.completeness, tags), values };
}
