import { randomBytes, randomFillSync } from 'node:crypto';
import { BLOCK_BYTES, blockCipher } from '../cell-cipher/aes.js';
import { NONCE_BYTES } from '../cell-cipher/cells.js';
import { KEY_BYTES } from '../cell-cipher/run-keys.js';
import type { SealingChoices } from '../cell-cipher/seal-rows.js';
import { markOfReason, rowOverhead } from '../cell-cipher/stored-row.js';
import type { StoredColumn } from '../manifest/manifest-schema.js';
import { NEWLINE, TAB } from '../postgres/copy/text.js';
import { ByteList, copyBytes, viewOf } from '../rows/bytes.js';
import { IntList } from '../rows/int-list.js';
import { NONE, type Plan } from '../scheme/plan.js';
import type { AddedWidths } from './added-widths.js';

const BATCH_BYTES = 2 ** 19;

export interface SealTask {
  /** The rows in canonical text. A fake cell is empty. */
  lines: Uint8Array;
  choices: SealingChoices;
}

export interface RowLayout {
  columns: StoredColumn[];
  /** Each profiled column's index in `columns`. */
  profiled: number[];
  /** By column: a constant column's value. */
  constants: (Buffer | undefined)[];
}

/** Gathers rows for the cipher, and decides each cell's nonce: cells are equal exactly when their nonces are. */
export class BatchBuilder {
  private lines = new ByteList();
  private marks = new IntList();
  /** The cells that belong to a piece, as triples of a row, a column and the piece. */
  private readonly shared = new IntList();
  /** Pairs of a cell and its width. */
  private readonly fakeCells = new IntList();
  private estimatedBytes = 0;
  /** A piece's nonces are AES of its number under a throwaway key: as good as random, and they need no memory. */
  private readonly pieceRandomness = blockCipher(randomBytes(KEY_BYTES));
  private readonly narrowestRow: number;
  private readonly widestRow: number;

  constructor(
    private readonly layout: RowLayout,
    private readonly plan: Plan,
    private readonly addedWidths: AddedWidths,
    private firstNumber: number,
  ) {
    const rowBytes = (at: number): number =>
      layout.columns.reduce((sum, { padding }) => sum + padding.at(at)!.width, rowOverhead(layout.columns.length));
    [this.narrowestRow, this.widestRow] = [rowBytes(0), rowBytes(-1)];
  }

  get nextNumber(): number {
    return this.firstNumber + this.marks.length;
  }

  get isEmpty(): boolean {
    return this.marks.length === 0;
  }

  get isFull(): boolean {
    return this.estimatedBytes >= BATCH_BYTES;
  }

  addReal(view: DataView, start: number, end: number, position: number): void {
    this.lines.append(view, start, end);
    this.marks.push(position);
    this.estimatedBytes += Math.min(this.widestRow, this.narrowestRow + 4 * (end - start));
  }

  /** Gives the last row a piece's ciphertexts. */
  share(piece: number): void {
    const { sets, pieces } = this.plan;
    for (const column of sets[pieces.sets[piece]!]!.columns) {
      this.shared.push(this.marks.length - 1);
      this.shared.push(this.layout.profiled[column]!);
      this.shared.push(piece);
    }
  }

  addAdded(index: number): void {
    const { plan, layout, lines } = this;
    const piece = plan.added.pieces[index]!;
    const values = [...layout.constants];
    if (piece !== NONE && plan.pieces.classes[piece] !== NONE) {
      const set = plan.sets[plan.pieces.sets[piece]!]!;
      set.valuesOf!(plan.pieces.classes[piece]!).forEach(
        (value, at) => (values[layout.profiled[set.columns[at]!]!] = value),
      );
    }
    values.forEach((value, column) => {
      if (value) lines.append(viewOf(value), 0, value.length);
      else {
        this.fakeCells.push(this.marks.length * values.length + column);
        this.fakeCells.push(this.addedWidths(index, column));
      }
      lines.appendByte(column + 1 < values.length ? TAB : NEWLINE);
    });
    this.marks.push(markOfReason(plan.added.reasons[index]!));
    if (piece !== NONE) this.share(piece);
    this.estimatedBytes += this.widestRow;
  }

  take(): SealTask {
    const { columns } = this.layout;
    const rowCount = this.marks.length;
    const nonces = randomFillSync(Buffer.allocUnsafeSlow(NONCE_BYTES * rowCount * (columns.length + 1)));
    const choices = {
      firstNumber: this.firstNumber,
      marks: this.marks.toArray(),
      nonces,
      fakeWidths: new Int32Array(rowCount * columns.length),
    };
    const fakes = this.fakeCells.toArray();
    for (let at = 0; at < fakes.length; at += 2) choices.fakeWidths[fakes[at]!] = fakes[at + 1]!;
    this.equateConstants(choices);
    this.equatePieces(choices);

    const task = { lines: this.lines.bytes(), choices };
    this.firstNumber += rowCount;
    this.lines = new ByteList(Math.min(BATCH_BYTES, 2 * task.lines.length));
    this.marks = new IntList(rowCount);
    this.shared.length = this.fakeCells.length = this.estimatedBytes = 0;
    return task;
  }

  private nonceAt(row: number, column: number): number {
    return NONCE_BYTES * (row * (this.layout.columns.length + 1) + column);
  }

  private equateConstants({ marks, nonces }: SealingChoices): void {
    const view = viewOf(nonces);
    this.layout.columns.forEach(({ constant }, column) => {
      if (!constant) return;
      const nonce = viewOf(Buffer.from(constant.nonce, 'hex'));
      for (let row = 0; row < marks.length; row++) copyBytes(nonce, 0, NONCE_BYTES, view, this.nonceAt(row, column));
    });
  }

  private equatePieces({ nonces }: SealingChoices): void {
    const { items } = this.shared;
    const count = this.shared.length / 3;
    const labels = Buffer.alloc(BLOCK_BYTES * count);
    for (let at = 0; at < count; at++) {
      labels.writeInt32BE(items[3 * at + 1]!, BLOCK_BYTES * at);
      labels.writeInt32BE(items[3 * at + 2]!, BLOCK_BYTES * at + 4);
    }
    const random = viewOf(this.pieceRandomness(labels));
    const view = viewOf(nonces);
    for (let at = 0, block = 0; at < count; at++, block += BLOCK_BYTES) {
      const [row, column] = [items[3 * at]!, items[3 * at + 1]!];
      copyBytes(random, block, block + NONCE_BYTES, view, this.nonceAt(row, column));
    }
  }
}
