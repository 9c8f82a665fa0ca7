import { viewOf, copyBytes } from '../rows/bytes.js';
import { type RowBatch, rowSpans } from '../rows/row-batch.js';
import { TAG_BYTES } from './cmac.js';
import { isInPiece, RowKeystreams, constantStreams, applyKeystream } from './keystreams.js';
import { sumOfTags, sumOfBlocks } from './multiset-sum.js';
import { END_MARK, TAIL_MARK, paddedWidth, TAIL_SEPARATOR } from './padding.js';
import { RunKeys } from './run-keys.js';
import {
  LENGTH_BYTES,
  type RowFormat,
  secretBytes,
  pieceBytes,
  NONCE_BYTES,
  cellNonceBytes,
  rowBytes,
  COUNT_BYTES,
  MARK_BYTES,
  NUMBER_BYTES,
} from './stored-row.js';

/** V8 folds a constant into hot loops only if it is not imported. */
const [ENDS, GOES_ON, LENGTH] = [END_MARK, TAIL_MARK, LENGTH_BYTES];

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

function keystreamsOf(choices: SealingChoices, widths: Int32Array, rows: RowFormat, keys: RunKeys): RowKeystreams {
  const columnCount = rows.columns.length;
  const streams = new RowKeystreams(keys, widths, columnCount + 1);
  const starts = new Int32Array(choices.nonces.length / NONCE_BYTES);
  for (let nonce = 0; nonce < starts.length; nonce++) starts[nonce] = NONCE_BYTES * nonce;
  if (rows.format) {
    streams.startByRow(viewOf(choices.nonces), starts);
    streams.joinPieces(viewOf(choices.pieces), 0, pieceBytes(columnCount));
  } else {
    equateNonces(choices, rows);
    streams.startByPart(viewOf(choices.nonces), starts);
  }
  return streams;
}

/** Pads the value from `start` up to `end`, which is shorter than `width`, and encrypts it in the same pass. */
function encryptCell(
  words: Int32Array,
  word: number,
  from: DataView,
  start: number,
  end: number,
  mark: number,
  to: DataView,
  at: number,
  width: number,
): void {
  const limit = at + width;
  for (; start + 4 <= end; start += 4, at += 4) to.setInt32(at, from.getInt32(start, true) ^ words[word++]!, true);
  let last = mark;
  while (end > start) last = (last << 8) | from.getUint8(--end);
  to.setInt32(at, last ^ words[word++]!, true);
  for (at += 4; at < limit; at += 4) to.setInt32(at, words[word++]!, true);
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

/** Writes each row up to its tag, and returns where the rows begin, and where the last one ends. */
function encryptRows(
  batch: RowBatch,
  choices: SealingChoices,
  rows: RowFormat,
  keys: RunKeys,
): { bytes: Buffer; bounds: Int32Array } {
  const { rowCount, columnCount, view: plain, starts, ends } = batch;
  const { firstNumber, marks, fakes } = choices;
  const widths = widthsOf(batch, fakes, rows);
  const streams = keystreamsOf(choices, widths, rows, keys);
  const [words, constants] = [streams.words, constantStreams(rows, keys)];
  const [nonces, pieces] = [viewOf(choices.nonces), viewOf(choices.pieces)];
  const [prefix, secrets, record] = [
    cellNonceBytes(rows),
    secretBytes(rows),
    rows.format ? pieceBytes(columnCount) : 0,
  ];
  const tailed = rows.columns.map((column) => column.tailed === true);
  const bounds = new Int32Array(rowCount + 1);
  const overhead = rowBytes(rows, () => 0);
  for (let row = 0; row < rowCount; row++)
    bounds[row + 1] = bounds[row]! + overhead + 4 * (streams.secretsOf(row) - streams.firsts[row]!);
  const bytes = Buffer.alloc(bounds[rowCount]!);
  const view = viewOf(bytes);
  for (let row = 0, cell = 0, nonce = 0, fake = 0; row < rowCount; row++) {
    const tagAt = bounds[row + 1]! - TAG_BYTES;
    let [at, word, tail] = [bounds[row]! + COUNT_BYTES, streams.firsts[row]!, tagAt - secrets + MARK_BYTES + record];
    view.setInt16(bounds[row]!, columnCount + 2);
    for (let column = 0; column < columnCount; column++, cell++) {
      const width = widths[cell + row]!;
      view.setInt32(at, prefix + width);
      if (prefix > 0) copyBytes(nonces, nonce, (nonce += prefix), view, at + LENGTH);
      at += LENGTH + prefix;
      const start = starts[cell]!;
      let end = ends[cell]!;
      let mark = ENDS;
      if (fake < fakes.length && fakes[fake] === cell) [mark, fake] = [0, fake + 2];
      else if (end - start >= width) {
        const rest = start + width - 1;
        if (!tailed[column] || tail + end - rest >= tagAt)
          throw new Error('A value is longer than it was measured to be.');
        copyBytes(plain, rest, end, view, tail);
        tail += end - rest;
        view.setUint8(tail++, TAIL_SEPARATOR);
        [end, mark] = [rest, GOES_ON];
      }
      const constant = constants[column];
      if (constant) encryptCell(constant, 0, plain, start, end, mark, view, at, width);
      else encryptCell(words, word, plain, start, end, mark, view, at, width);
      word += width >> 2;
      at += width;
    }
    view.setInt32(at, NUMBER_BYTES);
    view.setUint32(at + LENGTH, Math.floor((firstNumber + row) / 2 ** 32));
    view.setUint32(at + LENGTH + 4, (firstNumber + row) >>> 0);
    view.setInt32((at += LENGTH + NUMBER_BYTES), NONCE_BYTES + secrets + TAG_BYTES);
    copyBytes(nonces, nonce, (nonce += NONCE_BYTES), view, at + LENGTH);
    view.setInt32((at += LENGTH + NONCE_BYTES), marks[row]!);
    copyBytes(pieces, row * record, (row + 1) * record, view, at + MARK_BYTES);
    applyKeystream(words, word, view, at, view, at, secrets);
  }
  return { bytes, bounds };
}

/** Pads, encrypts, numbers and seals rows. */
export function sealRows(batch: RowBatch, choices: SealingChoices, rows: RowFormat, keys: RunKeys): SealedRows {
  const { bytes, bounds } = encryptRows(batch, choices, rows, keys);
  const view = viewOf(bytes);
  const tagStarts = bounds.slice(1);
  for (let row = 0; row < batch.rowCount; row++) tagStarts[row]! -= TAG_BYTES;
  const tags = keys.seal.tags(view, bounds.subarray(0, -1), tagStarts);
  for (let row = 0; row < batch.rowCount; row++)
    copyBytes(tags, TAG_BYTES * row, TAG_BYTES * (row + 1), view, tagStarts[row]!);
  const digests = realDigests(batch, choices.marks, keys);
  return { bytes, sealSum: sumOfTags(keys.completeness, tags), sourceSum: sumOfBlocks(digests), digests };
}
