import { TAG_BYTES } from './cmac.js';
import { cellsOf } from './packed-cells.js';
import type { LengthClass } from './padding.js';

// A stored row is laid out as in binary COPY: a field count, then each field after its length. The fields are the
// cells, the row's number, and its seal. The seal is a nonce, the row's encrypted secrets, and a tag over every byte of
// the row before the tag. docs/format.md has the details.

export const COUNT_BYTES = 2;
export const LENGTH_BYTES = 4;
export const NUMBER_BYTES = 8;
export const NONCE_BYTES = 12;
export const MARK_BYTES = 4;

/** What decides how a table's rows are laid out. A manifest is one. */
export interface RowFormat {
  /** Absent in formats 1 and 2, where each cell begins with a nonce of its own, and the mark is the only secret. */
  format?: 3;
  columns: {
    padding: LengthClass[];
    /** From the row numbered `until` on, its cells are as any other column's. */
    constant?: { nonce: string; until?: number };
    /** What does not fit the cell goes on in the row's tail. */
    tailed?: boolean;
    packed?: boolean;
  }[];
  tailWidth?: number;
}

/** What decides a batch's ciphertext, besides its plaintext. */
export interface SealingChoices {
  firstNumber: number;
  /** By row. */
  marks: Int32Array;
  /** By row: a random one. */
  nonces: Uint8Array;
  /** By row: `pieceBytes`, all zeros unless it is in a piece. Cells are equal exactly when they are of one piece, or constant. */
  pieces: Uint8Array;
  /** Pairs of a fake cell and its padded width, in the cells' order. */
  fakes: Int32Array;
}

export function cellNonceBytes({ format }: RowFormat): number {
  return format ? 0 : NONCE_BYTES;
}

/** A piece's nonce, and a bit for each cell that takes it, in whole words. */
export function pieceBytes(cellCount: number): number {
  return NONCE_BYTES + 4 * Math.ceil(cellCount / 32);
}

/** The mark, the piece and the tail. */
export function secretBytes({ format, columns, tailWidth = 0 }: RowFormat): number {
  return MARK_BYTES + (format ? pieceBytes(cellsOf(columns).length) + tailWidth : 0);
}

export function sealBytes(rows: RowFormat): number {
  return NONCE_BYTES + secretBytes(rows) + TAG_BYTES;
}

/** The bytes of a stored row, given the padded width of each column's cell. */
export function rowBytes(rows: RowFormat, widthOf: (padding: LengthClass[]) => number): number {
  const fields = COUNT_BYTES + 2 * LENGTH_BYTES + NUMBER_BYTES + sealBytes(rows);
  return cellsOf(rows.columns).reduce(
    (sum, { padding }) => sum + LENGTH_BYTES + cellNonceBytes(rows) + widthOf(padding),
    fields,
  );
}

/** The bytes of a stored row that no keystream covers. */
export function framingBytes(rows: RowFormat): number {
  return rowBytes(rows, () => 0) - secretBytes(rows);
}

/** Where a row of our own, in which no field is NULL, ends. */
export function endOfRow(view: DataView, start: number): number {
  let at = start + COUNT_BYTES;
  for (let fields = view.getInt16(start); fields > 0; fields--) at += LENGTH_BYTES + view.getInt32(at);
  return at;
}

/** A real row's mark is its place in the source, from 1. An added row's is negative, and gives its reason. */
export function markOfReason(reasonIndex: number): number {
  return -1 - reasonIndex;
}

export function reasonOfMark(mark: number): number {
  return -1 - mark;
}
