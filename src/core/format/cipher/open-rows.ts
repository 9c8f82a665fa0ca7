import { timingSafeEqual } from 'node:crypto';
import { tampered } from '../../errors.js';
import { bufferOf, copyBytes, viewOf } from '../../rows/bytes.js';
import { pickRows, type RowBatch, rowSpans } from '../../rows/row-batch.js';
import { type Address, inWorkspace, isLongBatch, Workspace } from '../../rows/workspace.js';
import { TAG_BYTES } from './cmac.js';
import { describeRows, RowKeystreams } from './keystreams.js';
import { decryptLongRows } from './long-rows.js';
import { sumOfTags } from './multiset-sum.js';
import type { RunKeys } from './run-keys.js';
import {
  cellNonceBytes,
  COUNT_BYTES,
  framingBytes,
  LENGTH_BYTES,
  MARK_BYTES,
  NONCE_BYTES,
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
  /** The rows whose seals name a piece, rising. In formats 1 and 2 none does. */
  inPieces: Int32Array;
  /** The cells' values. Those of a real row make a line of canonical text. A fake cell ends before it starts. */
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

/** Stored rows, each from its start up to its tag. */
interface SealedSpans {
  starts: Int32Array;
  tagStarts: Int32Array;
}

/** The same in the workspace. */
interface PlacedRows extends SealedSpans {
  address: Address;
}

function sealedSpans(fields: RowBatch): SealedSpans {
  const { starts, ends } = rowSpans(fields);
  for (let row = 0; row < fields.rowCount; row++) {
    starts[row]! -= COUNT_BYTES;
    ends[row]! -= TAG_BYTES;
  }
  return { starts, tagStarts: ends };
}

function storedTags({ view }: RowBatch, tagStarts: Int32Array): DataView {
  const stored = viewOf(Buffer.allocUnsafeSlow(TAG_BYTES * tagStarts.length));
  for (let row = 0; row < tagStarts.length; row++)
    copyBytes(view, tagStarts[row]!, tagStarts[row]! + TAG_BYTES, stored, TAG_BYTES * row);
  return stored;
}

function sealHolds(tags: DataView, stored: DataView, row: number): boolean {
  const tagOf = (view: DataView): Buffer => bufferOf(view).subarray(TAG_BYTES * row, TAG_BYTES * (row + 1));
  return timingSafeEqual(tagOf(tags), tagOf(stored));
}

/** `tags` are those that the rows should have. */
function checkSeals(tags: DataView, stored: DataView, numbers: Float64Array): DataView {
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
  const { starts, tagStarts } = sealedSpans(fields);
  const [tags, stored] = [keys.seal.tags(fields.view, starts, tagStarts), storedTags(fields, tagStarts)];
  const allHold = timingSafeEqual(tags, stored);
  const rows = [...numbers.keys()].filter((row) => (allHold || sealHolds(tags, stored, row)) && wanted(numbers[row]!));
  return rows.length === fields.rowCount ? fields : pickRows(fields, Int32Array.from(rows));
}

/** In formats 1 and 2: by row, where each cell's nonce is, and then the seal's. */
function partNonces({ rowCount, columnCount, starts }: RowBatch): Int32Array {
  const nonces = new Int32Array(rowCount * (columnCount - 1));
  for (let row = 0, field = 0, at = 0; row < rowCount; row++, field += 2) {
    for (const end = field + columnCount - 2; field < end; field++) nonces[at++] = starts[field]! + LENGTH_BYTES;
    nonces[at++] = starts[field + 1]! + LENGTH_BYTES;
  }
  return nonces;
}

/** Those of pieces are still to be joined in. */
function keystreamsOf(
  space: Workspace,
  fields: RowBatch,
  placed: PlacedRows,
  rows: RowFormat,
  keys: RunKeys,
): RowKeystreams {
  const { rowCount, columnCount: fieldCount, starts, ends } = fields;
  const [header, secrets, framing] = [LENGTH_BYTES + cellNonceBytes(rows), secretBytes(rows), framingBytes(rows)];
  const [rowWidths, nonces] = [new Int32Array(rowCount), new Int32Array(rowCount)];
  for (let row = 0; row < rowCount; row++) {
    rowWidths[row] = placed.tagStarts[row]! + TAG_BYTES - placed.starts[row]! - framing;
    nonces[row] = placed.tagStarts[row]! - secrets - NONCE_BYTES;
  }
  const widthOf = (row: number, part: number): number =>
    part < fieldCount - 2 ? ends[row * fieldCount + part]! - starts[row * fieldCount + part]! - header : secrets;
  const streams = new RowKeystreams(space, keys, fieldCount - 1, rowWidths, widthOf);
  if (rows.format) streams.startByRow(placed.address, nonces);
  else streams.startByPart(placed.address, partNonces(fields));
  return streams;
}

/**
 * Checks the seals of stored rows, and only then decrypts them. Each of `fields` is a span that begins with its length.
 * With `wanted`, the values are those of these columns alone, or an empty one for each row if there is none.
 */
export function openRows(fields: RowBatch, rows: RowFormat, keys: RunKeys, wanted?: number[]): OpenedRows {
  const { rowCount } = fields;
  const numbers = numbersOf(fields);
  const { starts, tagStarts } = sealedSpans(fields);
  const proved = (tags: DataView): Omit<OpenedRows, 'marks' | 'inPieces' | 'values'> => ({
    numbers,
    tags: checkSeals(tags, storedTags(fields, tagStarts), numbers),
    sealSum: sumOfTags(keys.completeness, tags),
  });
  if (rows.format && isLongBatch(fields.view.byteLength))
    return {
      ...proved(keys.seal.tags(fields.view, starts, tagStarts)),
      ...decryptLongRows(fields, numbers, rows, keys, wanted),
    };
  return inWorkspace((space) => {
    const placed = { address: space.put(fields.view), starts, tagStarts };
    const proof = proved(keys.seal.tagsIn(space, placed.address, starts, tagStarts));

    const format = describeRows(space, rows, keys, wanted);
    const streams = keystreamsOf(space, fields, placed, rows, keys);
    const [streamStarts, secrets, marks] = [
      space.put(streams.starts),
      space.reserve(rowCount * secretBytes(rows)),
      space.reserve(4 * rowCount),
    ];
    space.kernels.openSecrets(
      format,
      rowCount,
      placed.address,
      space.put(placed.tagStarts),
      streams.address,
      streamStarts,
      space.put(streams.rowWidths),
      secrets,
      marks,
    );
    const inPieces = rows.format ? streams.joinPieces(secrets + MARK_BYTES, secretBytes(rows)) : new Int32Array();

    const columnCount = Math.max(1, wanted?.length ?? rows.columns.length);
    const cells = rowCount * columnCount;
    // A value and its separator take no more than its padded width and its share of the tail.
    const [text, spans] = [space.reserve(streams.starts.at(-1)!), space.reserve(8 * cells)];
    const length = space.kernels.decryptRows(
      format,
      rowCount,
      placed.address,
      space.put(placed.starts),
      space.put(numbers),
      streams.address,
      streamStarts,
      secrets,
      text,
      spans,
      spans + 4 * cells,
    );
    const values = { rowCount, columnCount, view: viewOf(space.take(text, length)), ...space.takeSpans(spans, cells) };
    return { ...proof, marks: space.takeInts(marks, rowCount), inPieces, values };
  });
}
