/** For each column, a bitmap of the members that hold it. One word answers a question for 32 members at once. */
export class SetIndex {
  size = 0;
  /** Word `block * columnCount + column` covers members from `32 * block`. */
  private words = new Int32Array(0);

  constructor(private readonly columnCount: number) {}

  get blockCount(): number {
    return (this.size + 31) >> 5;
  }

  add(columns: readonly number[]): void {
    const base = (this.size >> 5) * this.columnCount;
    if (base + this.columnCount > this.words.length) {
      const larger = new Int32Array(2 * (base + this.columnCount));
      larger.set(this.words);
      this.words = larger;
    }
    for (const column of columns) this.words[base + column]! |= 1 << (this.size & 31);
    this.size++;
  }

  holding(block: number, column: number): number {
    return this.words[block * this.columnCount + column]!;
  }

  holdingAll(block: number, columns: readonly number[]): number {
    let members = this.membersOf(block);
    for (let at = 0; members !== 0 && at < columns.length; at++) members &= this.holding(block, columns[at]!);
    return members;
  }

  holdingNone(block: number, columns: readonly number[]): number {
    let members = this.membersOf(block);
    for (let at = 0; members !== 0 && at < columns.length; at++) members &= ~this.holding(block, columns[at]!);
    return members;
  }

  private membersOf(block: number): number {
    return block < this.size >> 5 ? -1 : ~(-1 << (this.size & 31));
  }
}
