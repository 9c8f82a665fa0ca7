import { namesOf, only, sortBySet, sortSets } from './column-set.js';
import type { Dependency, Profile } from './profile.js';

export interface FunctionalDependency {
  lhs: string[];
  rhs: string;
}

/** One FD for each target that is a column, short left sides first. */
export function nameFds(dependencies: Dependency[], profile: Profile, names: string[]): FunctionalDependency[] {
  return sortBySet(dependencies, ({ lhs }) => lhs).flatMap((dependency) => {
    const lhs = namesOf(dependency.lhs, names);
    return namesOf(dependency.targets & ~profile.identity, names).map((rhs) => ({ lhs, rhs }));
  });
}

/** The minimal FDs, one for each target, found as they are asked for. */
export function* eachFd(profile: Profile): Generator<Dependency> {
  for (let target = 0; target < profile.columnCount; target++) {
    const targets = only(target);
    for (const lhs of profile.leftSidesOf(target)) yield { lhs, targets };
  }
}

export function* nameEachFd(fds: Iterable<Dependency>, names: string[]): Generator<FunctionalDependency> {
  for (const { lhs, targets } of fds) yield { lhs: namesOf(lhs, names), rhs: namesOf(targets, names)[0]! };
}

export function* nameEachKey(profile: Profile, names: string[]): Generator<string[]> {
  for (const key of profile.leftSidesOf(profile.columnCount)) yield namesOf(key, names);
}

/** A profile's minimal FDs, minimal keys and MASs. */
export function nameDependencies(
  profile: Profile,
  names: string[],
): { fds: FunctionalDependency[]; keys: string[][]; mas: string[][] } {
  const dependencies = profile.dependencies();
  const keys = sortSets(dependencies.flatMap(({ lhs, targets }) => (targets & profile.identity ? [lhs] : [])));
  return {
    fds: nameFds(dependencies, profile, names),
    keys: keys.map((key) => namesOf(key, names)),
    mas: profile.mas().map((mas) => namesOf(mas, names)),
  };
}
