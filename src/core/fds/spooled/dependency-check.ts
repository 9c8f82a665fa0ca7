import { ByteList, hashBytes, sameBytes } from '../../rows/bytes.js';
import { IntList } from '../../rows/int-list.js';
import { Interner } from '../../rows/interner.js';
import { LONGEST_KEPT, standInFor } from '../../rows/long-values.js';
import { cellAt, type RowBatch } from '../../rows/row-batch.js';
import { Spool } from '../../rows/spill/spool.js';

const ENOUGH_PAIRS = 500;
const LENGTH_BYTES = 4;

/** Remembers the first row of each class, and compares the later ones with it. */
class FirstRows {
  private readonly leftSides = new Interner();
  private readonly rightSides = new ByteList();
  /** By class: where its right side ends. */
  private readonly ends = new IntList();
  private readonly positions = new IntList();

  constructor(
    private readonly refuting: IntList,
    private readonly isKey: boolean,
    private readonly roomBytes: number,
  ) {}

  /** Takes a packed row. Returns false if its class is new, and there is no room for it. */
  add(view: DataView, start: number, end: number, position: number): boolean {
    const { leftSides, rightSides, ends } = this;
    const middle = start + view.getInt32(start);
    const hash = hashBytes(view, start, middle);
    const hasRoom = leftSides.size === 0 || leftSides.memoryBytes + rightSides.length < this.roomBytes;
    const number = hasRoom ? leftSides.intern(view, start, middle, hash) : leftSides.find(view, start, middle, hash);
    if (number < 0) return false;
    if (number === ends.length) {
      rightSides.append(view, middle, end);
      ends.push(rightSides.length);
      this.positions.push(position);
      return true;
    }
    const at = number === 0 ? 0 : ends.items[number - 1]!;
    const same = ends.items[number]! - at === end - middle && sameBytes(view, middle, end, rightSides.view, at);
    if ((this.isKey || !same) && this.refuting.length < 2 * ENOUGH_PAIRS) {
      this.refuting.push(this.positions.items[number]!);
      this.refuting.push(position);
    }
    return true;
  }
}

/**
 * Checks one FD or key on the cells' bytes, as rows go by. The classes that do not fit in `roomBytes` wait in a spool,
 * and are checked a bucket at a time.
 */
export class DependencyCheck {
  private readonly refuting = new IntList();
  private readonly held: FirstRows;
  private readonly overflow = new Spool(0, Infinity);
  private readonly packed = new ByteList();

  /** `left` and `right` are places among a row's cells. With no `right`, `left` is to be a key. */
  constructor(
    private readonly left: number[],
    private readonly right: number[],
    roomBytes: number,
    private readonly bucketCount: number,
  ) {
    this.held = new FirstRows(this.refuting, right.length === 0, roomBytes);
  }

  add(batch: RowBatch, row: number, position: number): void {
    if (this.refuting.length >= 2 * ENOUGH_PAIRS) return;
    const { packed } = this;
    packed.length = LENGTH_BYTES;
    this.pack(batch, row, this.left);
    const middle = packed.length;
    packed.view.setInt32(0, middle);
    this.pack(batch, row, this.right);
    if (this.held.add(packed.view, 0, packed.length, position)) return;
    const bucket = (hashBytes(packed.view, 0, middle) >>> 24) % this.bucketCount;
    this.overflow.add(bucket, position, packed.view, 0, packed.length);
  }

  /** The positions of some pairs that refute the dependency; none only if it holds. */
  async finish(pause: () => Promise<void>): Promise<Int32Array> {
    for (let bucket = 0; bucket < this.bucketCount && this.refuting.length === 0; bucket++) {
      const firstRows = new FirstRows(this.refuting, this.right.length === 0, Infinity);
      for (const { rowCount, view, starts, positions } of this.overflow.portions(bucket)) {
        for (let row = 0; row < rowCount; row++) firstRows.add(view, starts[row]!, starts[row + 1]!, positions[row]!);
        await pause();
      }
    }
    return this.refuting.toArray();
  }

  close(): void {
    this.overflow.close();
  }

  private pack(batch: RowBatch, row: number, columns: number[]): void {
    const { view, starts, ends, columnCount } = batch;
    for (let at = 0; at < columns.length; at++) {
      const cell = row * columnCount + columns[at]!;
      const length = ends[cell]! - starts[cell]!;
      this.packed.appendInt32(length);
      if (length <= LONGEST_KEPT) this.packed.append(view, starts[cell]!, ends[cell]!);
      else this.packed.append(standInFor(cellAt(batch, row, columns[at]!)), 0, LONGEST_KEPT + 1);
    }
  }
}
