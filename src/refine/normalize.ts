import { type ColumnSet, columnsOf, firstColumns, isSubset, only, sortSets } from '../profile/column-set.js';
import type { Dependency, Profile } from '../profile/profile.js';
import { SetIndex } from '../profile/set-index.js';

export interface Relation {
  columns: ColumnSet;
  key: ColumnSet;
}

/** A list of FDs that can tell what a set of columns determines through them. */
class Cover {
  readonly dependencies: Dependency[] = [];
  private readonly leftSides: SetIndex;

  constructor(private readonly columnCount: number) {
    this.leftSides = new SetIndex(columnCount);
  }

  add(dependency: Dependency): void {
    this.dependencies.push(dependency);
    this.leftSides.add(columnsOf(dependency.lhs));
  }

  implies(lhs: ColumnSet, target: ColumnSet): boolean {
    for (let closure = lhs, before; closure !== before;) {
      before = closure;
      const outside = columnsOf(firstColumns(this.columnCount) & ~closure);
      for (let block = 0; block < this.leftSides.blockCount; block++) {
        for (let usable = this.leftSides.holdingNone(block, outside); usable !== 0; usable &= usable - 1) {
          closure |= this.dependencies[32 * block + 31 - Math.clz32(usable & -usable)]!.targets;
        }
      }
      if (isSubset(target, closure)) return true;
    }
    return false;
  }
}

function columnDependencies(profile: Profile): Dependency[] {
  const targetsOf = new Map(profile.dependencies().map(({ lhs, targets }) => [lhs, targets & ~profile.identity]));
  return sortSets(targetsOf.keys())
    .map((lhs) => ({ lhs, targets: targetsOf.get(lhs)! }))
    .filter(({ targets }) => targets !== 0n);
}

function determinesAll(profile: Profile, set: ColumnSet): boolean {
  const rest = firstColumns(profile.columnCount) & ~set;
  return profile.unrefuted(set, rest) === rest;
}

/** The minimal FDs whose left side does not determine every column. */
export function bcnfViolations(profile: Profile): Dependency[] {
  return columnDependencies(profile).filter(({ lhs }) => !determinesAll(profile, lhs));
}

/** FDs with one target each, none implied by the others, that imply all the rest. Short left sides are preferred. */
function minimalCover(profile: Profile): Dependency[] {
  const cover = new Cover(profile.columnCount);
  for (const { lhs, targets } of columnDependencies(profile)) {
    for (const target of columnsOf(targets).map(only))
      if (!cover.implies(lhs, target)) cover.add({ lhs, targets: target });
  }
  for (const dependency of cover.dependencies.toReversed()) {
    const { lhs, targets } = dependency;
    dependency.targets = 0n;
    if (!cover.implies(lhs, targets)) dependency.targets = targets;
  }
  return cover.dependencies.filter(({ targets }) => targets !== 0n);
}

/** Bernstein's synthesis: relations in third normal form that join without loss and keep every FD. */
export function thirdNormalForm(profile: Profile): Relation[] {
  const byKey = new Map<ColumnSet, ColumnSet>();
  for (const { lhs, targets } of minimalCover(profile)) byKey.set(lhs, (byKey.get(lhs) ?? lhs) | targets);
  const relations = Array.from(byKey, ([key, columns]) => ({ key, columns }));

  if (!relations.some(({ columns }) => determinesAll(profile, columns))) {
    let key = firstColumns(profile.columnCount);
    for (const column of columnsOf(key).reverse())
      if (determinesAll(profile, key & ~only(column))) key &= ~only(column);
    relations.push({ key, columns: key });
  }
  const absorbs = (other: Relation, otherAt: number, { columns }: Relation, at: number): boolean =>
    isSubset(columns, other.columns) && (columns !== other.columns || otherAt < at);
  return relations.filter((relation, at) => !relations.some((other, otherAt) => absorbs(other, otherAt, relation, at)));
}
