import { IntList } from '../rows/int-list.js';

/** Numbers equal texts alike, from 0. */
export class Labels {
  private readonly numbers = new Map<string, number>();

  of(text: string): number {
    return this.numbers.get(text) ?? this.numbers.set(text, this.numbers.size).size - 1;
  }
}

const NO_PIECE = 0;
/** Takes the rows whose first repeated ciphertext reaches into another piece. */
const JOINED_PIECE = 1;
export const JOINED = -1;

/**
 * Finds the *lone* pieces: rows that share ciphertexts with each other and with no other row. Such a piece's size and
 * its ciphertexts' columns and lengths are its *form*, and pieces of one form have the same patterns.
 */
export class LonePieces {
  /** By row. */
  private readonly pieces: Int32Array;
  /** By piece. */
  private readonly sizes = new IntList();
  private readonly forms = new IntList();
  private readonly labels = new Labels();

  constructor(rowCount: number) {
    this.pieces = new Int32Array(rowCount);
    while (this.sizes.length <= JOINED_PIECE) this.addPiece(0, JOINED);
  }

  /** Takes a repeated ciphertext. They must come column after column. */
  add(column: number, length: number, rows: Int32Array): void {
    const { pieces, forms, labels } = this;
    const piece = pieces[rows[0]!]!;
    const inOnePiece = rows.every((row) => pieces[row] === piece);
    if (inOnePiece && piece === NO_PIECE) {
      const added = this.addPiece(rows.length, labels.of(`${rows.length} rows, ${column} ${length}`));
      for (const row of rows) pieces[row] = added;
    } else if (inOnePiece && rows.length === this.sizes.items[piece] && forms.items[piece] !== JOINED) {
      forms.items[piece] = labels.of(`${forms.items[piece]!}, ${column} ${length}`);
    } else {
      for (const row of rows) forms.items[(pieces[row] ||= JOINED_PIECE)] = JOINED;
    }
  }

  pieceOf(row: number): number {
    return this.pieces[row]!;
  }

  /** JOINED if the piece is not lone. */
  formOf(piece: number): number {
    return this.forms.items[piece]!;
  }

  private addPiece(size: number, form: number): number {
    this.sizes.push(size);
    this.forms.push(form);
    return this.sizes.length - 1;
  }
}
