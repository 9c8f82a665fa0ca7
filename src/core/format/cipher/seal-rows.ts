import { viewOf, copyBytes } from '../../rows/bytes.js';
import { type RowBatch, rowSpans } from '../../rows/row-batch.js';
import { type Address, inWorkspace, Workspace } from '../../rows/workspace.js';
import { TAG_BYTES } from './cmac.js';
import { isInPiece, RowKeystreams, describeRows } from './keystreams.js';
import { sumOfTags, sumOfBlocks } from './multiset-sum.js';
import { paddedWidth } from './padding.js';
import { RunKeys } from './run-keys.js';
import { type RowFormat, secretBytes, pieceBytes, NONCE_BYTES, framingBytes } from './stored-row.js';

/** What decides a batch's ciphertext, besides its plaintext. */
export interface SealingChoices {
  firstNumber: number;
  /** By row. */
  marks: Int32Array;
  /** By row: `noncesPerRow` random ones. */
  nonces: Uint8Array;
  /** By row: `pieceBytes`, all zeros unless it is in a piece. Cells are equal exactly when they are of one piece, or constant. */
  pieces: Uint8Array;
  /** Pairs of a fake cell and its padded width, in the cells' order. */
  fakes: Int32Array;
}

export interface SealedRows {
  bytes: Uint8Array;
  /** These rows' share of the manifest's sums. */
  sealSum: bigint;
  sourceSum: bigint;
  /** The real rows' keyed digests, end to end. */
  digests: DataView;
}

export function noncesPerRow({ format, columns }: RowFormat): number {
  return format ? 1 : columns.length + 1;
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

/** In formats 1 and 2, a cell that is to equal others shows their nonce. */
function equateNonces({ marks, nonces, pieces }: SealingChoices, { columns }: RowFormat): void {
  const [view, records, stride] = [viewOf(nonces), viewOf(pieces), pieceBytes(columns.length)];
  columns.forEach(({ constant }, column) => {
    const own = constant && viewOf(Buffer.from(constant.nonce, 'hex'));
    for (let row = 0; row < marks.length; row++) {
      const [at, record] = [NONCE_BYTES * (row * (columns.length + 1) + column), row * stride];
      if (own) copyBytes(own, 0, NONCE_BYTES, view, at);
      else if (isInPiece(records, record, column)) copyBytes(records, record, record + NONCE_BYTES, view, at);
    }
  });
}

function keystreamsOf(
  space: Workspace,
  choices: SealingChoices,
  widths: Int32Array,
  rows: RowFormat,
  keys: RunKeys,
): { streams: RowKeystreams; nonces: Address; pieces: Address } {
  const parts = rows.columns.length + 1;
  const rowWidths = new Int32Array(choices.marks.length);
  for (let row = 0, part = 0; row < rowWidths.length; row++) {
    let width = 0;
    for (const end = part + parts; part < end; part++) width += widths[part]!;
    rowWidths[row] = width;
  }
  const streams = new RowKeystreams(space, keys, parts, rowWidths, (row, part) => widths[row * parts + part]!);
  const starts = new Int32Array(choices.nonces.length / NONCE_BYTES);
  for (let nonce = 0; nonce < starts.length; nonce++) starts[nonce] = NONCE_BYTES * nonce;

  if (!rows.format) equateNonces(choices, rows);
  const [nonces, pieces] = [space.put(choices.nonces), space.put(choices.pieces)];
  if (rows.format) {
    streams.startByRow(nonces, starts);
    streams.joinPieces(pieces, pieceBytes(parts - 1));
  } else streams.startByPart(nonces, starts);
  return { streams, nonces, pieces };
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

/** Writes each row up to its tag. `bounds` are where the rows begin, and where the last one ends. */
function encryptRows(
  space: Workspace,
  batch: RowBatch,
  choices: SealingChoices,
  rows: RowFormat,
  keys: RunKeys,
): { stored: Address; bounds: Int32Array } {
  const { rowCount } = batch;
  const widths = widthsOf(batch, choices.fakes, rows);
  const { streams, nonces, pieces } = keystreamsOf(space, choices, widths, rows, keys);
  const bounds = new Int32Array(rowCount + 1);
  const framing = framingBytes(rows);
  for (let row = 0; row < rowCount; row++) bounds[row + 1] = bounds[row]! + framing + streams.rowWidths[row]!;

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
  if (!fits) throw new Error('A value is longer than it was measured to be.');
  return { stored, bounds };
}

/** Pads, encrypts, numbers and seals rows. */
export function sealRows(batch: RowBatch, choices: SealingChoices, rows: RowFormat, keys: RunKeys): SealedRows {
  const digests = realDigests(batch, choices.marks, keys);
  return inWorkspace((space) => {
    const { stored, bounds } = encryptRows(space, batch, choices, rows, keys);
    const tagStarts = bounds.slice(1);
    for (let row = 0; row < batch.rowCount; row++) tagStarts[row]! -= TAG_BYTES;
    const tags = keys.seal.tagsIn(space, stored, bounds.subarray(0, -1), tagStarts);
    const bytes = space.take(stored, bounds.at(-1)!);
    const view = viewOf(bytes);
    for (let row = 0; row < batch.rowCount; row++)
      copyBytes(tags, TAG_BYTES * row, TAG_BYTES * (row + 1), view, tagStarts[row]!);
    return { bytes, sealSum: sumOfTags(keys.completeness, tags), sourceSum: sumOfBlocks(digests), digests };
  });
}
