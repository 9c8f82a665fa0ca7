import { viewOf, copyBytes } from '../../rows/bytes.js';
import { type RowBatch, rowSpans } from '../../rows/row-batch.js';
import { type Address, inWorkspace, isLongBatch, Workspace } from '../../rows/workspace.js';
import { TAG_BYTES } from './cmac.js';
import { RowKeystreams, describeRows } from './keystreams.js';
import { encryptLongRows } from './long-rows.js';
import { sumOfTags, sumOfBlocks } from './multiset-sum.js';
import { paddedWidth } from './padding.js';
import { RunKeys } from './run-keys.js';
import {
  type RowFormat,
  type SealingChoices,
  secretBytes,
  pieceBytes,
  NONCE_BYTES,
  framingBytes,
} from './stored-row.js';

export interface SealedRows {
  bytes: Uint8Array;
  /** These rows' share of the manifest's sums. */
  sealSum: bigint;
  sourceSum: bigint;
  /** The real rows' keyed digests, end to end. */
  digests: DataView;
}

/** By row: each cell's, and then that of the secrets. */
function widthsOf({ rowCount, columnCount, starts, ends }: RowBatch, fakes: Int32Array, rows: RowFormat): Int32Array {
  const parts = columnCount + 1;
  const widths = new Int32Array(rowCount * parts);
  widths.set([...rows.columns.map(({ padding }) => padding[0]!.width), secretBytes(rows)]);
  for (let filled = parts; filled < widths.length; filled *= 2) widths.copyWithin(filled, 0, filled);
  rows.columns.forEach(({ padding }, column) => {
    for (let row = 0, cell = column; padding.length > 1 && row < rowCount; row++, cell += columnCount)
      widths[cell + row] = paddedWidth(padding, ends[cell]! - starts[cell]!);
  });
  for (let at = 0; at < fakes.length; at += 2)
    widths[fakes[at]! + Math.floor(fakes[at]! / columnCount)] = fakes[at + 1]!;
  return widths;
}

/** Where a batch's stored rows will lie. */
interface Extents {
  /** By row: each cell's width, and then that of the secrets. */
  widths: Int32Array;
  /** By row: the sum of those. */
  rowWidths: Int32Array;
  /** Where the rows begin, and where the last one ends. */
  bounds: Int32Array;
}

function extentsOf(batch: RowBatch, fakes: Int32Array, rows: RowFormat): Extents {
  const [widths, framing] = [widthsOf(batch, fakes, rows), framingBytes(rows)];
  const [rowWidths, bounds] = [new Int32Array(batch.rowCount), new Int32Array(batch.rowCount + 1)];
  for (let row = 0, part = 0; row < rowWidths.length; row++) {
    let width = 0;
    for (const end = part + batch.columnCount + 1; part < end; part++) width += widths[part]!;
    rowWidths[row] = width;
    bounds[row + 1] = bounds[row]! + framing + width;
  }
  return { widths, rowWidths, bounds };
}

function realDigests(batch: RowBatch, marks: Int32Array, keys: RunKeys): DataView {
  const { starts, ends } = rowSpans(batch);
  let real = 0;
  for (let row = 0; row < marks.length; row++) {
    if (marks[row]! < 0) continue;
    starts[real] = starts[row]!;
    ends[real++] = ends[row]!;
  }
  return keys.spanDigests(batch.view, starts.subarray(0, real), ends.subarray(0, real));
}

/** Writes each row up to its tag. Undefined if a value does not fit. */
function encryptRows(
  space: Workspace,
  batch: RowBatch,
  choices: SealingChoices,
  { widths, rowWidths, bounds }: Extents,
  rows: RowFormat,
  keys: RunKeys,
): Address | undefined {
  const { rowCount, columnCount } = batch;
  const parts = columnCount + 1;
  const streams = new RowKeystreams(space, keys, parts, rowWidths, (row, part) => widths[row * parts + part]!);
  const [nonces, pieces] = [space.put(choices.nonces), space.put(choices.pieces)];
  const nonceStarts = new Int32Array(rowCount);
  for (let row = 0; row < rowCount; row++) nonceStarts[row] = NONCE_BYTES * row;
  streams.startByRow(nonces, nonceStarts);
  streams.joinPieces(pieces, pieceBytes(columnCount));

  const fakes = new Int32Array(choices.fakes.length + 1).fill(-1);
  fakes.set(choices.fakes);
  const stored = space.reserve(bounds[rowCount]!);
  const fits = space.kernels.encryptRows(
    describeRows(space, rows, keys),
    rowCount,
    space.put(batch.view),
    space.put(batch.starts),
    space.put(batch.ends),
    space.put(widths),
    space.put(fakes),
    streams.address,
    space.put(streams.starts),
    nonces,
    space.put(choices.marks),
    pieces,
    choices.firstNumber,
    stored,
    space.put(bounds),
  );
  return fits ? stored : undefined;
}

function outgrown(): never {
  throw new Error('A value is longer than it was measured to be.');
}

/** Pads, encrypts, numbers and seals rows, in the layout of format 3. `rows` has one column for each cell. */
export function sealRows(batch: RowBatch, choices: SealingChoices, rows: RowFormat, keys: RunKeys): SealedRows {
  if (!rows.format) throw new Error('Rows are no longer written in the layout of format 2.');
  const digests = realDigests(batch, choices.marks, keys);
  const extents = extentsOf(batch, choices.fakes, rows);
  const [starts, tagStarts, size] = [extents.bounds.subarray(0, -1), extents.bounds.slice(1), extents.bounds.at(-1)!];
  for (let row = 0; row < batch.rowCount; row++) tagStarts[row]! -= TAG_BYTES;
  const outside = (): [Uint8Array, DataView] => {
    const stored = encryptLongRows(batch, choices, extents, rows, keys) ?? outgrown();
    return [stored, keys.seal.tags(viewOf(stored), starts, tagStarts)];
  };
  const inside = (space: Workspace): [Uint8Array, DataView] => {
    const stored = encryptRows(space, batch, choices, extents, rows, keys) ?? outgrown();
    return [space.take(stored, size), keys.seal.tagsIn(space, stored, starts, tagStarts)];
  };
  const [bytes, tags] = isLongBatch(size) ? outside() : inWorkspace(inside);
  const view = viewOf(bytes);
  for (let row = 0; row < batch.rowCount; row++)
    copyBytes(tags, TAG_BYTES * row, TAG_BYTES * (row + 1), view, tagStarts[row]!);
  return { bytes, sealSum: sumOfTags(keys.completeness, tags), sourceSum: sumOfBlocks(digests), digests };
}
