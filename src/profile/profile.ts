import { LIMITS } from '../limits.js';
import { type ColumnSet, columnsOf, firstColumns, has, only, setOf, sortSets } from './column-set.js';
import { forEachMinimalHittingSet } from './hitting-sets.js';
import { SetIndex } from './set-index.js';
import { tooMany } from './too-many.js';

/** A left side, and the targets that it determines. */
export interface Dependency {
  lhs: ColumnSet;
  targets: ColumnSet;
}

interface Member {
  set: ColumnSet;
  columns: number[];
  /** The targets for which the set is maximal. Exact only after `compact`. */
  maximalFor: ColumnSet;
}

/**
 * What some agree sets show of a table: its witness sets, and from them its MASs, keys and FDs.
 *
 * A *target* is a column or the row's identity, which counts as one more column that no two rows agree on.
 * So the MASs are the identity's max sets, and the keys are its left sides.
 */
export class Profile {
  readonly identity: ColumnSet;
  private readonly targets: ColumnSet;
  private members: Member[] = [];
  private index: SetIndex;
  private compactSize = 0;
  private readonly leftSides = new Map<number, ColumnSet[]>();

  constructor(
    readonly columnCount: number,
    agreeSets: Iterable<ColumnSet> = [],
  ) {
    this.identity = only(columnCount);
    this.targets = firstColumns(columnCount + 1);
    this.index = new SetIndex(columnCount + 1);
    for (const set of agreeSets) this.learn(set);
  }

  learn(agreeSet: ColumnSet): void {
    const maximalFor = this.insert(agreeSet, columnsOf(agreeSet));
    if (this.leftSides.size > 0) for (const target of columnsOf(maximalFor)) this.leftSides.delete(target);
    if (this.members.length > Math.min(4 * this.compactSize + 1000, 1.2 * LIMITS.witnessSets)) this.compact();
  }

  /** The targets among `asked` that no known pair of rows refutes for this left side. */
  unrefuted(lhs: ColumnSet, asked: ColumnSet): ColumnSet {
    return this.unrefutedByColumns(columnsOf(lhs), asked);
  }

  /** All max sets and MASs. */
  witnessSets(): ColumnSet[] {
    return sortSets(this.compact().map(({ set }) => set));
  }

  mas(): ColumnSet[] {
    return sortSets(this.maximalSets(this.columnCount));
  }

  maxSetCount(): number {
    return this.compact().filter(({ maximalFor }) => maximalFor !== this.identity).length;
  }

  constants(): ColumnSet {
    return this.unrefuted(0n, firstColumns(this.columnCount));
  }

  /** The minimal FDs and keys, gathered by left side. */
  dependencies(): Dependency[] {
    const byLhs = new Map<ColumnSet, ColumnSet>();
    let count = 0;
    for (let target = 0; target <= this.columnCount; target++) {
      const sides = this.leftSides.get(target) ?? this.findLeftSides(target, LIMITS.fds - count);
      this.leftSides.set(target, sides);
      count += sides.length;
      const bit = only(target);
      for (const lhs of sides) byLhs.set(lhs, (byLhs.get(lhs) ?? 0n) | bit);
    }
    return Array.from(byLhs, ([lhs, targets]) => ({ lhs, targets }));
  }

  /** Two tables have the same FDs, MASs and keys exactly when they have the same witness sets. */
  equals(other: Profile): boolean {
    return this.witnessSets().join() === other.witnessSets().join();
  }

  private findLeftSides(target: number, limit: number): ColumnSet[] {
    const others = firstColumns(this.columnCount) & ~only(target);
    const sides: ColumnSet[] = [];
    const edges = this.maximalSets(target).map((set) => others & ~set);
    forEachMinimalHittingSet(edges, this.columnCount, (lhs) => {
      if (sides.push(lhs) > limit) throw tooMany('minimal FDs and keys', LIMITS.fds);
    });
    return sides;
  }

  private maximalSets(target: number): ColumnSet[] {
    return this.compact().flatMap(({ set, maximalFor }) => (has(maximalFor, target) ? [set] : []));
  }

  private unrefutedByColumns(lhs: number[], asked: ColumnSet): ColumnSet {
    const { index } = this;
    const open = columnsOf(asked);
    let count = open.length;
    index.forEachHoldingAll(lhs, (block, supersets) => {
      for (let at = count - 1; at >= 0; at--)
        if (supersets & ~index.holding(block, open[at]!)) open[at] = open[--count]!;
      return count > 0;
    });
    return count === open.length ? asked : setOf(open.slice(0, count));
  }

  private insert(set: ColumnSet, columns: number[]): ColumnSet {
    const maximalFor = this.unrefutedByColumns(columns, this.targets & ~set);
    if (maximalFor !== 0n) {
      this.members.push({ set, columns, maximalFor });
      this.index.add(columns);
    }
    return maximalFor;
  }

  /** Drops the sets that later ones made redundant, by inserting all again from the largest down. */
  private compact(): Member[] {
    if (this.members.length === this.compactSize) return this.members;
    const largestFirst = this.members.sort((a, b) => b.columns.length - a.columns.length);
    this.members = [];
    this.index = new SetIndex(this.columnCount + 1);
    for (const { set, columns } of largestFirst) {
      this.insert(set, columns);
      if (this.members.length > LIMITS.witnessSets) throw tooMany('max sets', LIMITS.witnessSets);
    }
    this.compactSize = this.members.length;
    return this.members;
  }
}
