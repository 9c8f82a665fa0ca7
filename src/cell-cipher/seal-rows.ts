import { copyBytes, viewOf, wordsOf } from '../rows/bytes.js';
import { type RowBatch, rowSpans } from '../rows/row-batch.js';
import { copyNonce, Keystream, NONCE_BYTES } from './cells.js';
import { TAG_BYTES } from './cmac.js';
import { sumOfBlocks, sumOfTags } from './multiset-sum.js';
import { type LengthClass, paddedWidth } from './padding.js';
import type { RunKeys } from './run-keys.js';
import { COUNT_BYTES, LENGTH_BYTES, MARK_WIDTH, NUMBER_BYTES, rowOverhead, SEAL_BYTES } from './stored-row.js';

/** What decides a batch's ciphertext, besides its plaintext. */
export interface SealingChoices {
  firstNumber: number;
  /** By row. */
  marks: Int32Array;
  /** By row: one for each cell, then one for the mark. Cells that are to be equal have the same. */
  nonces: Uint8Array;
  /** By cell: a fake's padded width, or 0 for a value. */
  fakeWidths: Int32Array;
}

export interface SealedRows {
  bytes: Uint8Array;
  /** These rows' share of the manifest's sums. */
  sealSum: bigint;
  sourceSum: bigint;
  /** The real rows' keyed digests, end to end. */
  digests: DataView;
}

/** Column by column, and then the mark's. */
function widthsOf(batch: RowBatch, { fakeWidths }: SealingChoices, padding: LengthClass[][]): Int32Array {
  const { rowCount, columnCount, starts, ends } = batch;
  const widths = new Int32Array(rowCount * (columnCount + 1)).fill(MARK_WIDTH, rowCount * columnCount);
  for (let column = 0; column < columnCount; column++) {
    const classes = padding[column]!;
    const narrowest = classes[0]!.width;
    for (let row = 0, cell = column; row < rowCount; row++, cell += columnCount) {
      const length = ends[cell]! - starts[cell]!;
      const width = fakeWidths[cell]! || (length < narrowest ? narrowest : paddedWidth(classes, length));
      if (width === 0) throw new Error('A value is longer than its column was measured to be.');
      widths[column * rowCount + row] = width;
    }
  }
  return widths;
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

/** For each column, then for the mark. */
function keystreamsOf({ marks, nonces }: SealingChoices, widths: Int32Array, keys: RunKeys): Keystream[] {
  const rowCount = marks.length;
  const starts = new Int32Array(rowCount);
  return keys.cells.map((aes, column) => {
    for (let row = 0; row < rowCount; row++) starts[row] = NONCE_BYTES * (row * keys.cells.length + column);
    return new Keystream(aes, viewOf(nonces), {
      starts,
      widths: widths.subarray(column * rowCount, (column + 1) * rowCount),
    });
  });
}

/** Pads, encrypts, numbers and seals rows. */
export function sealRows(
  batch: RowBatch,
  choices: SealingChoices,
  padding: LengthClass[][],
  keys: RunKeys,
): SealedRows {
  const { rowCount, columnCount, view: plain, starts, ends } = batch;
  const { firstNumber, marks, fakeWidths } = choices;
  const nonces = wordsOf(choices.nonces);
  const widths = widthsOf(batch, choices, padding);
  let size = rowCount * (rowOverhead(columnCount) - MARK_WIDTH);
  for (let cell = 0; cell < widths.length; cell++) size += widths[cell]!;
  const bytes = Buffer.alloc(size);
  const view = viewOf(bytes);

  const streams = keystreamsOf(choices, widths, keys);
  const rowStarts = new Int32Array(rowCount);
  const tagStarts = new Int32Array(rowCount);
  for (let row = 0, at = 0, cell = 0, nonce = 0; row < rowCount; row++) {
    rowStarts[row] = at;
    view.setInt16(at, columnCount + 2);
    at += COUNT_BYTES;
    for (let column = 0; column < columnCount; column++, cell++) {
      const width = widths[column * rowCount + row]!;
      view.setInt32(at, NONCE_BYTES + width);
      copyNonce(nonces, nonce++, view, (at += LENGTH_BYTES));
      at += NONCE_BYTES;
      if (fakeWidths[cell] === 0) streams[column]!.encrypt(plain, starts[cell]!, ends[cell]!, view, at, width);
      else streams[column]!.encryptFake(view, at, width);
      at += width;
    }
    view.setInt32(at, NUMBER_BYTES);
    view.setUint32(at + LENGTH_BYTES, Math.floor((firstNumber + row) / 2 ** 32));
    view.setUint32(at + LENGTH_BYTES + 4, (firstNumber + row) >>> 0);
    view.setInt32((at += LENGTH_BYTES + NUMBER_BYTES), SEAL_BYTES);
    copyNonce(nonces, nonce++, view, (at += LENGTH_BYTES));
    view.setInt32(at + NONCE_BYTES, streams[columnCount]!.applyTo(marks[row]!));
    at += SEAL_BYTES;
    tagStarts[row] = at - TAG_BYTES;
  }

  const tags = keys.seal.tags(view, rowStarts, tagStarts);
  for (let row = 0; row < rowCount; row++)
    copyBytes(tags, TAG_BYTES * row, TAG_BYTES * (row + 1), view, tagStarts[row]!);
  const digests = realDigests(batch, marks, keys);
  return { bytes, sealSum: sumOfTags(keys.completeness, tags), sourceSum: sumOfBlocks(digests), digests };
}
