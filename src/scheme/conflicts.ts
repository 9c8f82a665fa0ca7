import type { ColumnSet } from '../profile/column-set.js';

/**
 * Step 3. A real row carries the first kept piece that it is in, and any later one that shares no varying column
 * with those. In every other piece an added row stands in for it.
 */
export class Carriers {
  /** By member: the index in `unions` of the columns that it carries. */
  private readonly unionOf: Int32Array;
  private readonly unions: ColumnSet[] = [0n];
  private readonly indexOfUnion = new Map<ColumnSet, number>();

  constructor(memberCount: number) {
    this.unionOf = new Int32Array(memberCount);
  }

  conflicts(member: number, columns: ColumnSet): boolean {
    const union = this.unionOf[member]!;
    return union !== 0 && (this.unions[union]! & columns) !== 0n;
  }

  /** Returns false, and changes nothing, if the row needs a stand-in. */
  carry(member: number, columns: ColumnSet): boolean {
    if (this.conflicts(member, columns)) return false;
    const before = this.unionOf[member]!;
    const union = before === 0 ? columns : this.unions[before]! | columns;
    let index = this.indexOfUnion.get(union);
    if (index === undefined) this.indexOfUnion.set(union, (index = this.unions.push(union) - 1));
    this.unionOf[member] = index;
    return true;
  }
}
