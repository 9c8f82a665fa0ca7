import { randomBytes, randomFillSync } from 'node:crypto';
import { BLOCK_BYTES, blockCipher } from '../../../core/format/cipher/aes.js';
import { cellIndexes } from '../../../core/format/cipher/packed-cells.js';
import { KEY_BYTES } from '../../../core/format/cipher/run-keys.js';
import {
  markOfReason,
  NONCE_BYTES,
  type RowFormat,
  rowBytes,
  pieceBytes,
} from '../../../core/format/cipher/stored-row.js';
import { NEWLINE, TAB } from '../../../core/rows/copy-text.js';
import { ByteList, copyBytes, viewOf } from '../../../core/rows/bytes.js';
import { IntList } from '../../../core/rows/int-list.js';
import { NONE, type Plan } from '../../../core/scheme/plan.js';
import type { AddedWidths } from './added-widths.js';
import type { SealTask } from '../../../core/format/cipher/cipher-tasks.js';

const BATCH_BYTES = 2 ** 19;

export interface RowLayout extends RowFormat {
  /** Each profiled column's index in `columns`. */
  profiled: number[];
  /** By column: a constant column's value. */
  constants: (Buffer | undefined)[];
}

const noRun = (): { bytes: Uint8Array; start: number; end: number } => ({ bytes: new Uint8Array(), start: 0, end: 0 });

/** Gathers rows for the cipher, and draws their nonces. */
export class BatchBuilder {
  private lines = new ByteList();
  /** Real rows that lie end to end, and are yet to be copied to `lines`. */
  private run = noRun();
  private marks = new IntList();
  /** Pairs of a row and the piece that it is in. */
  private readonly shared = new IntList();
  /** Pairs of a cell and its width. */
  private readonly fakeCells = new IntList();
  private estimatedBytes = 0;
  /** A piece's nonce is AES of its number under a throwaway key: as good as random, and it needs no memory. */
  private readonly pieceRandomness = blockCipher(randomBytes(KEY_BYTES));
  /** By column. */
  private readonly cellOf: number[];
  private readonly cellCount: number;
  private readonly narrowestRow: number;
  private readonly widestRow: number;

  constructor(
    private readonly layout: RowLayout,
    private readonly plan: Plan,
    private readonly addedWidths: AddedWidths,
    private firstNumber: number,
  ) {
    this.cellOf = cellIndexes(layout.columns);
    this.cellCount = this.cellOf.at(-1)! + 1;
    this.narrowestRow = rowBytes(layout, (padding) => padding[0]!.width);
    this.widestRow = rowBytes(layout, (padding) => padding.at(-1)!.width);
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

  addReal(bytes: Uint8Array, start: number, end: number, position: number): void {
    if (bytes !== this.run.bytes || start !== this.run.end) {
      this.copyRun();
      this.run = { bytes, start, end };
    }
    this.run.end = end;
    this.marks.push(position);
    this.estimatedBytes += Math.min(this.widestRow, this.narrowestRow + 4 * (end - start));
  }

  /** Gives the last row a piece's ciphertexts. */
  share(piece: number): void {
    this.shared.push(this.marks.length - 1);
    this.shared.push(piece);
  }

  addAdded(index: number): void {
    this.copyRun();
    const { plan, layout, lines } = this;
    const piece = plan.added.pieces[index]!;
    const values = [...layout.constants];
    if (piece !== NONE && plan.pieces.classes[piece] !== NONE) {
      const set = plan.sets[plan.pieces.sets[piece]!]!;
      set.valuesOf!(plan.pieces.classes[piece]!).forEach(
        (value, at) => (values[layout.profiled[set.columns[at]!]!] = value),
      );
    }
    let valueBytes = 0;
    values.forEach((value, column) => {
      valueBytes += 4 * (value?.length ?? 0);
      if (value) lines.append(viewOf(value), 0, value.length);
      else if (!layout.columns[column]!.packed) {
        const width = this.addedWidths(index, column);
        this.fakeCells.push(this.marks.length * this.cellCount + this.cellOf[column]!);
        this.fakeCells.push(width);
        valueBytes += width;
      }
      lines.appendByte(column + 1 < values.length ? TAB : NEWLINE);
    });
    this.marks.push(markOfReason(plan.added.reasons[index]!));
    if (piece !== NONE) this.share(piece);
    this.estimatedBytes += Math.min(this.widestRow, this.narrowestRow + valueBytes);
  }

  take(): SealTask {
    const { bytes, start, end } = this.run;
    const isOneRun = this.lines.length === 0 && end - start === bytes.length;
    if (isOneRun) this.run = noRun();
    else this.copyRun();
    const rowCount = this.marks.length;
    const choices = {
      firstNumber: this.firstNumber,
      marks: this.marks.toArray(),
      nonces: randomFillSync(Buffer.allocUnsafeSlow(NONCE_BYTES * rowCount)),
      pieces: this.pieceRecords(),
      fakes: this.fakeCells.toArray().slice(),
    };

    const task = { lines: isOneRun ? bytes : this.lines.bytes(), choices };
    this.firstNumber += rowCount;
    this.lines = new ByteList(Math.min(BATCH_BYTES, 2 * task.lines.length));
    this.marks = new IntList(rowCount);
    this.shared.length = this.fakeCells.length = this.estimatedBytes = 0;
    return task;
  }

  private copyRun(): void {
    const { run } = this;
    this.lines.appendBytes(run.bytes.subarray(run.start, (run.start = run.end)));
  }

  private pieceRecords(): Uint8Array {
    const { plan, layout } = this;
    const shared = this.shared.toArray();
    const labels = Buffer.alloc((BLOCK_BYTES * shared.length) / 2);
    for (let at = 0; at < shared.length; at += 2) labels.writeInt32BE(shared[at + 1]!, (BLOCK_BYTES * at) / 2);
    const random = viewOf(this.pieceRandomness(labels));
    const stride = pieceBytes(this.cellCount);
    const records = new Uint8Array(stride * this.marks.length);
    const view = viewOf(records);
    for (let at = 0, block = 0; at < shared.length; at += 2, block += BLOCK_BYTES) {
      const record = stride * shared[at]!;
      copyBytes(random, block, block + NONCE_BYTES, view, record);
      for (const index of plan.sets[plan.pieces.sets[shared[at + 1]!]!]!.columns) {
        const cell = this.cellOf[layout.profiled[index]!]!;
        records[record + NONCE_BYTES + (cell >> 3)]! |= 1 << (cell & 7);
      }
    }
    return records;
  }
}
