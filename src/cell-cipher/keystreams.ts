import { endianness } from 'node:os';
import { wordsOf, viewOf } from '../rows/bytes.js';
import { countUpTo, IntList } from '../rows/int-list.js';
import type { BlockCipher } from './aes.js';
import { RunKeys } from './run-keys.js';
import { type RowFormat, pieceBytes, NONCE_BYTES } from './stored-row.js';

/** Where each nonce r lies in a buffer, and how many bytes it is to encrypt, a multiple of 4. */
export interface NonceSpans {
  starts: Int32Array;
  widths: Int32Array;
}

/** V8 folds a constant into hot loops only if it is not imported or exported. */
const LITTLE_ENDIAN = endianness() === 'LE';

const reusedWords = new Int32Array(2 ** 18);

function swapBytes(word: number): number {
  return (word << 24) | ((word & 0xff00) << 8) | ((word >> 8) & 0xff00) | (word >>> 24);
}

/** Each nonce's keystream begins with a new block. */
const wordsFor = (width: number): number => 4 * ((width + 15) >> 4);

/** AES-256-CTR's keystreams, with the counter blocks r ‖ 0, r ‖ 1, … for each nonce. Each word has its first byte lowest. */
export function counterWords(aes: BlockCipher, view: DataView, { starts, widths }: NonceSpans): Int32Array {
  let size = 0;
  for (let span = 0; span < widths.length; span++) size += wordsFor(widths[span]!);
  const words = size <= reusedWords.length ? reusedWords : new Int32Array(size);
  for (let span = 0, at = 0; span < starts.length; span++) {
    const start = starts[span]!;
    const width = widths[span]!;
    const first = view.getInt32(start, LITTLE_ENDIAN);
    const second = view.getInt32(start + 4, LITTLE_ENDIAN);
    const third = view.getInt32(start + 8, LITTLE_ENDIAN);
    for (let counter = 0; counter << 4 < width; counter++) {
      words[at++] = first;
      words[at++] = second;
      words[at++] = third;
      words[at++] = LITTLE_ENDIAN ? swapBytes(counter) : counter;
    }
  }
  const bytes = aes(new Uint8Array(words.buffer, 0, 4 * size));
  return wordsOf(LITTLE_ENDIAN ? bytes : bytes.swap32());
}

/** By column: the one keystream of a constant column. */
export function constantStreams({ columns }: RowFormat, keys: RunKeys): (Int32Array | undefined)[] {
  return columns.map(
    ({ constant, padding }, column) =>
      constant &&
      counterWords(keys.column(column), viewOf(Buffer.from(constant.nonce, 'hex')), {
        starts: Int32Array.of(0),
        widths: Int32Array.of(padding.at(-1)!.width),
      }),
  );
}

/** The keystreams of a batch of rows. A row's runs on from part to part: each cell is one, and the seal's secrets the last. */
export class RowKeystreams {
  words: Int32Array = new Int32Array();
  /** By row: its first word. */
  readonly firsts: Int32Array;
  private readonly rowWidths: Int32Array;

  /** `widths` are by row and part. */
  constructor(
    private readonly keys: RunKeys,
    private readonly widths: Int32Array,
    private readonly partCount: number,
  ) {
    const rowCount = widths.length / partCount;
    const [firsts, rowWidths] = [new Int32Array(rowCount + 1), new Int32Array(rowCount)];
    for (let row = 0, part = 0; row < rowCount; row++) {
      let width = 0;
      for (const end = part + partCount; part < end; part++) width += widths[part]!;
      rowWidths[row] = width;
      firsts[row + 1] = firsts[row]! + wordsFor(width);
    }
    [this.firsts, this.rowWidths] = [firsts, rowWidths];
  }

  /** The first word of a row's secrets. */
  secretsOf(row: number): number {
    return this.firsts[row]! + ((this.rowWidths[row]! - this.widths[this.partCount - 1]!) >> 2);
  }

  /** Format 3: each row has one nonce. `starts` are by row. */
  startByRow(nonces: DataView, starts: Int32Array): void {
    this.words = counterWords(this.keys.row, nonces, { starts, widths: this.rowWidths });
  }

  /** Formats 1 and 2: each part has a nonce. `starts` are by row and part. */
  startByPart(nonces: DataView, starts: Int32Array): void {
    this.words = new Int32Array(this.firsts.at(-1)!);
    this.overlay(nonces, countUpTo(this.rowWidths.length), starts);
  }

  /** Gives the cells of pieces their piece's keystream. `pieces` has a record of `stride` bytes for each row, from `offset`. */
  joinPieces(pieces: DataView, offset: number, stride: number): void {
    const { partCount } = this;
    const maskBytes = pieceBytes(partCount - 1) - NONCE_BYTES;
    const [rows, starts] = [new IntList(), new IntList()];
    for (let row = 0, at = offset; row < this.rowWidths.length; row++, at += stride) {
      let any = 0;
      for (let byte = 0; byte < maskBytes; byte += 4) any |= pieces.getInt32(at + NONCE_BYTES + byte);
      if (any === 0) continue;
      rows.push(row);
      for (let column = 0; column < partCount - 1; column++) starts.push(isInPiece(pieces, at, column) ? at : -1);
      starts.push(-1);
    }
    if (rows.length > 0) this.overlay(pieces, rows.toArray(), starts.toArray());
  }

  /** Puts keystreams under their columns' keys in place of some parts'. `nonceStarts` are by those rows and part, or -1. */
  private overlay(nonces: DataView, rows: Int32Array, nonceStarts: Int32Array): void {
    const { words, partCount, keys } = this;
    const next = rows.map((row) => this.firsts[row]!);
    const [starts, widths, places] = [rows.slice(), rows.slice(), rows.slice()];
    for (let part = 0; part < partCount; part++) {
      let count = 0;
      for (let at = 0; at < rows.length; at++) {
        places[count] = next[at]!;
        next[at]! += (widths[count] = this.widths[rows[at]! * partCount + part]!) >> 2;
        if ((starts[count] = nonceStarts[at * partCount + part]!) >= 0) count++;
      }
      if (count === 0) continue;
      const aes = part + 1 < partCount ? keys.column(part) : keys.mark;
      const own = counterWords(aes, nonces, { starts: starts.subarray(0, count), widths: widths.subarray(0, count) });
      for (let at = 0, from = 0; at < count; from += wordsFor(widths[at++]!))
        for (let word = 0; word < widths[at]! >> 2; word++) words[places[at]! + word] = own[from + word]!;
    }
  }
}

/** Whether the piece whose record begins at `at` takes in a column. */
export function isInPiece(pieces: DataView, at: number, column: number): boolean {
  return (pieces.getUint8(at + NONCE_BYTES + (column >> 3)) & (1 << (column & 7))) !== 0;
}

/** Encrypts or decrypts `width` bytes with the keystream from `word` on. */
export function applyKeystream(
  words: Int32Array,
  word: number,
  from: DataView,
  start: number,
  to: DataView,
  at: number,
  width: number,
): void {
  for (const limit = at + width; at < limit; at += 4, start += 4)
    to.setInt32(at, from.getInt32(start, true) ^ words[word++]!, true);
}
