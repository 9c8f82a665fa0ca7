import { LIMITS } from '../limits.js';
import { type ColumnSet, columnsOf, firstColumns, has, mapKey, only, setOf, sizeOf, sortSets } from './column-set.js';
import { minimalHittingSets } from './hitting-sets.js';
import { SetIndex } from './set-index.js';
import { tooMany } from './too-many.js';

/** A left side, and the targets that it determines. */
export interface Dependency {
  lhs: ColumnSet;
  targets: ColumnSet;
}

/** Gathers targets by their left side. */
export class DependencyMap {
  private readonly byLhs = new Map<ColumnSet | string, Dependency>();

  add(lhs: ColumnSet, targets: ColumnSet): void {
    const key = mapKey(lhs);
    const known = this.byLhs.get(key);
    if (known) known.targets |= targets;
    else this.byLhs.set(key, { lhs, targets });
  }

  targetsOf(lhs: ColumnSet): ColumnSet {
    return this.byLhs.get(mapKey(lhs))?.targets ?? 0n;
  }

  list(): Dependency[] {
    return [...this.byLhs.values()];
  }
}

/** Past these, an exact profile is given up with TOO_MANY_DEPENDENCIES. */
export interface ProfileLimits {
  witnessSets: number;
  fds: number;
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
 *
 * With `maxLhs` it answers only for left sides of at most that many columns, and may lack the sets that refute longer ones.
 */
export class Profile {
  readonly identity: ColumnSet;
  private readonly targets: ColumnSet;
  private members: Member[] = [];
  private index: SetIndex;
  private compactSize = 0;
  /** The minimal FDs and keys are known to be more than this. */
  private moreThan = -1;
  private readonly leftSides = new Map<number, ColumnSet[]>();

  constructor(
    readonly columnCount: number,
    agreeSets: Iterable<ColumnSet> = [],
    readonly maxLhs = Infinity,
    readonly limits: ProfileLimits = LIMITS,
  ) {
    this.identity = only(columnCount);
    this.targets = firstColumns(columnCount + 1);
    this.index = new SetIndex(columnCount + 1);
    for (const set of agreeSets) this.learn(set);
  }

  learn(agreeSet: ColumnSet): void {
    const maximalFor = this.insert(agreeSet, columnsOf(agreeSet));
    this.moreThan = -1;
    if (this.leftSides.size > 0) for (const target of columnsOf(maximalFor)) this.leftSides.delete(target);
    if (this.members.length > Math.min(4 * this.compactSize + 1000, 1.2 * this.memberLimit)) this.compact();
  }

  /** The same table's profile for left sides of at most `maxLhs` columns. */
  upTo(maxLhs: number): Profile {
    return maxLhs >= this.maxLhs ? this : new Profile(this.columnCount, this.witnessSets().reverse(), maxLhs);
  }

  /** The bound, as it is stored and reported. */
  get bound(): number | undefined {
    return this.maxLhs === Infinity ? undefined : this.maxLhs;
  }

  /** Whether `set` holds a key, of at most `maxLhs` columns. */
  holdsKey(set: ColumnSet): boolean {
    return this.determines(set, this.identity);
  }

  /** Whether each target is in `set`, or follows from at most `maxLhs` of its columns. */
  determines(set: ColumnSet, targets: ColumnSet): boolean {
    if (sizeOf(set) <= this.maxLhs) return this.unrefuted(set, targets) === targets;
    return columnsOf(targets & ~set).every((target) => !this.searchLeftSides(target, set).next().done);
  }

  /** The targets among `asked` that no known pair of rows refutes for this left side. */
  unrefuted(lhs: ColumnSet, asked: ColumnSet): ColumnSet {
    return this.unrefutedByColumns(columnsOf(lhs), asked);
  }

  /** All max sets and MASs. */
  witnessSets(): ColumnSet[] {
    return sortSets(this.compact().map(({ set }) => set));
  }

  /** A set of `maxLhs` columns or more cannot be known to be maximal, and is left out. */
  mas(): ColumnSet[] {
    return sortSets(this.maximalSets(this.columnCount).filter((set) => sizeOf(set) < this.maxLhs));
  }

  maxSetCount(): number {
    return this.compact().filter(({ maximalFor }) => maximalFor !== this.identity).length;
  }

  constants(): ColumnSet {
    return this.unrefuted(0n, firstColumns(this.columnCount));
  }

  withinLimits(): this {
    if (!this.hasAtMost(this.limits.fds)) throw tooMany('minimal FDs and keys', this.limits.fds);
    return this;
  }

  /** The minimal FDs and keys, gathered by left side. */
  dependencies(): Dependency[] {
    this.withinLimits();
    const gathered = new DependencyMap();
    for (let target = 0; target <= this.columnCount; target++) {
      const bit = only(target);
      for (const lhs of this.leftSidesOf(target)) gathered.add(lhs, bit);
    }
    return gathered.list();
  }

  /** Whether the minimal FDs and keys are no more than `limit`. Those that it finds are kept. */
  hasAtMost(limit: number): boolean {
    if (limit <= this.moreThan) return false;
    // The fewer max sets a target has, the quicker its left sides come, and the sooner the limit is passed.
    const sizes = Array.from({ length: this.columnCount + 1 }, (_, target) => this.maximalSets(target).length);
    let count = 0;
    for (const target of [...sizes.keys()].sort((a, b) => sizes[a]! - sizes[b]!)) {
      const sides: ColumnSet[] = [];
      for (const lhs of this.leftSidesOf(target)) {
        if (++count > limit) {
          this.moreThan = limit;
          return false;
        }
        sides.push(lhs);
      }
      this.leftSides.set(target, sides);
    }
    return true;
  }

  /** A target's minimal left sides. They are found as they are asked for, so there may be any number. */
  leftSidesOf(target: number): Iterable<ColumnSet> {
    return this.leftSides.get(target) ?? this.searchLeftSides(target, firstColumns(this.columnCount) & ~only(target));
  }

  /** Two tables have the same FDs, MASs and keys exactly when they have the same witness sets. */
  equals(other: Profile): boolean {
    return this.witnessSets().join() === other.witnessSets().join();
  }

  /** Short left sides need only the sets that refute one, however many max sets the table has. */
  private get memberLimit(): number {
    return this.maxLhs === Infinity ? this.limits.witnessSets : Infinity;
  }

  private searchLeftSides(target: number, within: ColumnSet): Generator<ColumnSet> {
    const edges = this.maximalSets(target).map((set) => within & ~set);
    return minimalHittingSets(edges, this.columnCount, this.maxLhs);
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
      if (this.members.length > this.memberLimit) throw tooMany('max sets', this.memberLimit);
    }
    this.compactSize = this.members.length;
    return this.members;
  }
}
