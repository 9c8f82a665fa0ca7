import { type ColumnSet, columnsOf, firstColumns, isSubset, only, sortBySet } from '../profile/column-set.js';
import { eachFd } from '../profile/name-dependencies.js';
import { type Dependency, DependencyMap, type Profile } from '../profile/profile.js';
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
  return sortBySet(profile.dependencies(), ({ lhs }) => lhs)
    .map(({ lhs, targets }) => ({ lhs, targets: targets & ~profile.identity }))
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

/** The same, found as they are asked for. */
export function* eachBcnfViolation(profile: Profile): Generator<Dependency> {
  for (const fd of eachFd(profile)) if (!determinesAll(profile, fd.lhs)) yield fd;
}

/** FDs with one target each, none implied by the others, that imply all the rest. Short left sides are preferred. */
function minimalCover(profile: Profile): Cover {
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
  return cover;
}

/** Bernstein's synthesis: relations in third normal form that join without loss and keep every FD of the profile. */
export function thirdNormalForm(profile: Profile): Relation[] {
  const cover = minimalCover(profile);
  const byKey = new DependencyMap();
  for (const { lhs, targets } of cover.dependencies) if (targets !== 0n) byKey.add(lhs, targets);
  const relations = byKey.list().map(({ lhs, targets }) => ({ key: lhs, columns: lhs | targets }));

  // A profile of short left sides cannot answer for long sets, but its FDs can.
  const isSuperkey = (set: ColumnSet): boolean => cover.implies(set, firstColumns(profile.columnCount) & ~set);
  if (!relations.some(({ columns }) => isSuperkey(columns))) {
    let key = firstColumns(profile.columnCount);
    for (const column of columnsOf(key).reverse()) if (isSuperkey(key & ~only(column))) key &= ~only(column);
    relations.push({ key, columns: key });
  }
  const absorbs = (other: Relation, otherAt: number, { columns }: Relation, at: number): boolean =>
    isSubset(columns, other.columns) && (columns !== other.columns || otherAt < at);
  return relations.filter((relation, at) => !relations.some((other, otherAt) => absorbs(other, otherAt, relation, at)));
}
