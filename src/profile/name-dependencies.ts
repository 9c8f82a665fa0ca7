import { namesOf, sortSets } from './column-set.js';
import type { Dependency, Profile } from './profile.js';

export interface FunctionalDependency {
  lhs: string[];
  rhs: string;
}

/** One FD for each target that is a column, short left sides first. */
export function nameFds(dependencies: Dependency[], profile: Profile, names: string[]): FunctionalDependency[] {
  const targetsOf = new Map(dependencies.map(({ lhs, targets }) => [lhs, targets & ~profile.identity]));
  return sortSets(targetsOf.keys()).flatMap((set) => {
    const lhs = namesOf(set, names);
    return namesOf(targetsOf.get(set)!, names).map((rhs) => ({ lhs, rhs }));
  });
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
