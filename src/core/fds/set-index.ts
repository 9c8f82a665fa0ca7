/** Testing after each column would be mispredicted half of the time, so this many are combined before the first test. */
const UNTESTED_COLUMNS = 6;
/** From this many blocks on, it pays to take the rarest columns first. */
const SORTED_FROM_BLOCKS = 64;

/** For each column, a bitmap of the members that hold it. One word answers a question for a *block* of 32 members. */
export class SetIndex {
  size = 0;
  /** Word `column * capacity + block`. */
  private words: Int32Array;
  private capacity = 1;
  /** By column: how many members hold it. */
  private readonly counts: Int32Array;

  constructor(private readonly columnCount: number) {
    this.words = new Int32Array(columnCount);
    this.counts = new Int32Array(columnCount);
  }

  get blockCount(): number {
    return (this.size + 31) >> 5;
  }

  add(columns: readonly number[]): void {
    if (this.size === 32 * this.capacity) this.grow();
    for (const column of columns) this.words[column * this.capacity + (this.size >> 5)]! |= 1 << (this.size & 31);
    for (const column of columns) this.counts[column]!++;
    this.size++;
  }

  holding(block: number, column: number): number {
    return this.words[column * this.capacity + block]!;
  }

  /** Calls `visit` for each block that has members holding all of `columns`, until it returns false. */
  forEachHoldingAll(columns: readonly number[], visit: (block: number, members: number) => boolean): void {
    const { words, capacity, blockCount, counts } = this;
    const ordered = blockCount < SORTED_FROM_BLOCKS ? columns : columns.toSorted((a, b) => counts[a]! - counts[b]!);
    const rows = ordered.map((column) => column * capacity);
    const untested = Math.min(UNTESTED_COLUMNS, rows.length);
    for (let block = 0; block < blockCount; block++) {
      let members = this.membersOf(block);
      let at = 0;
      for (; at < untested; at++) members &= words[rows[at]! + block]!;
      for (; members !== 0 && at < rows.length; at++) members &= words[rows[at]! + block]!;
      if (members !== 0 && !visit(block, members)) return;
    }
  }

  holdingNone(block: number, columns: readonly number[]): number {
    let members = this.membersOf(block);
    for (let at = 0; members !== 0 && at < columns.length; at++) members &= ~this.holding(block, columns[at]!);
    return members;
  }

  private membersOf(block: number): number {
    return block < this.size >> 5 ? -1 : ~(-1 << (this.size & 31));
  }

  private grow(): void {
    const { words, capacity } = this;
    // An odd length keeps the columns' words out of one another's cache sets.
    this.capacity = 2 * capacity + 1;
    this.words = new Int32Array(this.columnCount * this.capacity);
    for (let column = 0; column < this.columnCount; column++) {
      this.words.set(words.subarray(column * capacity, (column + 1) * capacity), column * this.capacity);
    }
  }
}
