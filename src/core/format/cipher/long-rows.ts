// Rows that are too long for the kernels, which would hold each four times over. Here a row is encrypted where it lies,
// a window at a time. The bytes are those of kernels/cells.ts: test/core/format/stored-rows.test.ts holds both to the format.
import { createCipheriv } from 'node:crypto';
import { viewOf, windowsOf } from '../../rows/bytes.js';
import { NEWLINE, TAB } from '../../rows/copy-text.js';
import { cellAt, type RowBatch } from '../../rows/row-batch.js';
import { BLOCK_BYTES } from './aes.js';
import { TAG_BYTES } from './cmac.js';
import { isInPiece } from './keystreams.js';
import type { RunKeys } from './run-keys.js';
import {
  COUNT_BYTES,
  LENGTH_BYTES,
  MARK_BYTES,
  NONCE_BYTES,
  NUMBER_BYTES,
  pieceBytes,
  type RowFormat,
  type SealingChoices,
} from './stored-row.js';

const [END_MARK, TAIL_MARK] = [0x80, 0x81];

/** Encrypts or decrypts `bytes` in place, with AES-256-CTR's keystream from `offset` on. */
function applyKeystream(key: Uint8Array, nonce: Uint8Array, offset: number, bytes: Buffer): void {
  const counter = Buffer.concat([nonce], BLOCK_BYTES);
  counter.writeUInt32BE(Math.floor(offset / BLOCK_BYTES), NONCE_BYTES);
  const cipher = createCipheriv('aes-256-ctr', key, counter);
  cipher.update(Buffer.alloc(offset % BLOCK_BYTES));
  for (const window of windowsOf(bytes)) window.set(cipher.update(window));
}

/** Encrypts or decrypts a row's cells in place. It must be told of every cell in turn, and then of the secrets. */
function rowCipher(
  { columns }: RowFormat,
  keys: RunKeys,
  number: number,
  nonce: Uint8Array,
  piece: Uint8Array,
): (cell: number, bytes: Buffer) => void {
  let offset = 0;
  return (cell, bytes) => {
    const constant = columns[cell]?.constant;
    const isShared = cell < columns.length && isInPiece(viewOf(piece), 0, cell);
    const isConstant = constant && number < (constant.until ?? Infinity);
    const shared = isConstant ? Buffer.from(constant.nonce, 'hex') : isShared && piece.subarray(0, NONCE_BYTES);
    if (shared) applyKeystream(keys.subkey(`column ${cell}`), shared, 0, bytes);
    else applyKeystream(keys.subkey('row'), nonce, offset, bytes);
    offset += bytes.length;
  };
}

/** Writes each row from its bound up to its tag. `widths` are by row: each cell's, and then that of the secrets. */
export function encryptLongRows(
  batch: RowBatch,
  { firstNumber, marks, nonces, pieces, fakes }: SealingChoices,
  { widths, bounds }: { widths: Int32Array; bounds: Int32Array },
  rows: RowFormat,
  keys: RunKeys,
): Buffer | undefined {
  const { rowCount, columnCount } = batch;
  const stride = pieceBytes(columnCount);
  const isFake = new Set(fakes.filter((_, at) => at % 2 === 0));
  const stored = Buffer.alloc(bounds[rowCount]!);
  for (let row = 0; row < rowCount; row++) {
    const nonce = nonces.subarray(NONCE_BYTES * row, NONCE_BYTES * (row + 1));
    const piece = pieces.subarray(stride * row, stride * (row + 1));
    const encrypt = rowCipher(rows, keys, firstNumber + row, nonce, piece);
    const widthOf = (part: number): number => widths[row * (columnCount + 1) + part]!;
    const tagStart = bounds[row + 1]! - TAG_BYTES;
    const secrets = stored.subarray(tagStart - widthOf(columnCount), tagStart);
    secrets.set(piece, secrets.writeInt32BE(marks[row]!));
    let tail = MARK_BYTES + stride;
    let at = bounds[row]! + COUNT_BYTES;
    stored.writeInt16BE(columnCount + 2, bounds[row]);
    for (let column = 0; column < columnCount; column++) {
      const [value, width] = [cellAt(batch, row, column), widthOf(column)];
      at = stored.writeInt32BE(width, at);
      const cell = stored.subarray(at, (at += width));
      if (!isFake.has(row * columnCount + column)) {
        const goesOn = value.length >= width;
        if (goesOn && !(rows.columns[column]!.tailed && tail + value.length - width + 1 < secrets.length))
          return undefined;
        cell[value.copy(cell, 0, 0, width - 1)] = goesOn ? TAIL_MARK : END_MARK;
        if (goesOn) tail = secrets.writeUInt8(NEWLINE, tail + value.copy(secrets, tail, width - 1));
      }
      encrypt(column, cell);
    }
    encrypt(columnCount, secrets);
    at = stored.writeBigInt64BE(BigInt(firstNumber + row), stored.writeInt32BE(NUMBER_BYTES, at));
    stored.set(nonce, stored.writeInt32BE(NONCE_BYTES + secrets.length + TAG_BYTES, at));
  }
  return stored;
}

/** What `openRows` gives of rows whose seals hold. */
export function decryptLongRows(
  fields: RowBatch,
  numbers: Float64Array,
  rows: RowFormat,
  keys: RunKeys,
  wanted: number[] = [...rows.columns.keys()],
): { marks: Int32Array; inPieces: Int32Array; values: RowBatch } {
  const { rowCount } = fields;
  const cellCount = rows.columns.length;
  const columnCount = Math.max(1, wanted.length);
  const inPieces: number[] = [];
  const marks = new Int32Array(rowCount);
  const [starts, ends] = [new Int32Array(rowCount * columnCount), new Int32Array(rowCount * columnCount)];
  const text = Buffer.allocUnsafeSlow(fields.view.byteLength);
  let [at, value] = [0, 0];
  for (let row = 0; row < rowCount; row++) {
    const cells = rows.columns.map((_, column) => cellAt(fields, row, column).subarray(LENGTH_BYTES));
    const seal = cellAt(fields, row, cellCount + 1).subarray(LENGTH_BYTES, -TAG_BYTES);
    const [nonce, secrets] = [seal.subarray(0, NONCE_BYTES), Buffer.from(seal.subarray(NONCE_BYTES))];
    applyKeystream(
      keys.subkey('row'),
      nonce,
      cells.reduce((sum, { length }) => sum + length, 0),
      secrets,
    );
    marks[row] = secrets.readInt32BE();
    const decrypt = rowCipher(rows, keys, numbers[row]!, nonce, secrets.subarray(MARK_BYTES));
    if (cells.some((_, column) => isInPiece(viewOf(secrets), MARK_BYTES, column))) inPieces.push(row);
    const lineStart = at;
    let tail = MARK_BYTES + pieceBytes(cellCount);
    cells.forEach((encrypted, column) => {
      const cell = text.subarray(at, at + encrypted.copy(text, at));
      decrypt(column, cell);
      const goesOn = cell.at(-1) === TAIL_MARK;
      // A fake cell has no mark, and so ends before it starts.
      let end = at + (goesOn ? cell.length - 1 : cell.lastIndexOf(END_MARK));
      if (goesOn) end += secrets.copy(text, end, tail, (tail = secrets.indexOf(NEWLINE, tail) + 1)) - 1;
      if (!wanted.includes(column)) return;
      if (end >= at) text[end] = TAB;
      [starts[value], ends[value++], at] = [at, end, end + 1];
    });
    if (wanted.length === 0) starts[value] = ends[value++] = at++;
    if (at > lineStart) text[at - 1] = NEWLINE;
  }
  return {
    marks,
    inPieces: Int32Array.from(inPieces),
    values: { rowCount, columnCount, view: viewOf(text.subarray(0, at)), starts, ends },
  };
}
