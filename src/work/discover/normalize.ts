import { type ColumnSet, columnsOf, firstColumns, only, setOf, sortBySet } from '../../core/fds/column-set.js';
import { eachFd } from '../../core/fds/name-dependencies.js';
import { type Dependency, DependencyMap, type Profile } from '../../core/fds/profile.js';
import { SetIndex } from '../../core/fds/set-index.js';
import { Cover, type CoverMember } from './cover.js';

export interface Relation {
  columns: ColumnSet;
  key: ColumnSet;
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
function minimalCover(profile: Profile): { cover: Cover; members: CoverMember[] } {
  const cover = new Cover(profile);
  for (const { lhs, targets } of columnDependencies(profile)) {
    let open = cover.unreached(lhs, targets);
    while (open.length > 0) {
      cover.add(lhs, open.shift()!);
      if (open.length > 0) open = cover.unreached(lhs, setOf(open));
    }
  }
  const needed = cover.members.toReversed().filter((member) => {
    cover.toggle(member);
    if (cover.unreached(member.lhs, only(member.target)).length === 0) return false;
    cover.toggle(member);
    return true;
  });
  return { cover, members: needed.reverse() };
}

/** Drops each relation whose columns are all in a larger or an earlier one. */
function withoutContained(relations: Relation[], columnCount: number): Relation[] {
  const index = new SetIndex(columnCount);
  for (const { columns } of relations) index.add(columnsOf(columns));
  return relations.filter(({ columns }, at) => {
    let container: number | undefined;
    index.forEachHoldingAll(columnsOf(columns), (block, holders) => {
      const places = columnsOf(BigInt(holders >>> 0)).map((bit) => 32 * block + bit);
      container = places.find((other) => other < at || relations[other]!.columns !== columns);
      return container === undefined;
    });
    return container === undefined;
  });
}

/** Bernstein's synthesis: relations in third normal form that join without loss and keep every FD of the profile. */
export function thirdNormalForm(profile: Profile): Relation[] {
  const { cover, members } = minimalCover(profile);
  const byKey = new DependencyMap();
  for (const { lhs, target } of members) byKey.add(lhs, only(target));
  const relations = byKey.list().map(({ lhs, targets }) => ({ key: lhs, columns: lhs | targets }));

  // A profile of short left sides may take a long set for a key, so its FDs have the last word.
  const isSuperkey = (set: ColumnSet): boolean =>
    determinesAll(profile, set) && cover.unreached(set, firstColumns(profile.columnCount)).length === 0;
  if (!relations.some(({ columns }) => isSuperkey(columns))) {
    let key = firstColumns(profile.columnCount);
    for (const column of columnsOf(key).reverse()) if (isSuperkey(key & ~only(column))) key &= ~only(column);
    relations.push({ key, columns: key });
  }
  return withoutContained(relations, profile.columnCount);
}
