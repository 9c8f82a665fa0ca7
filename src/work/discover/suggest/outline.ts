import { type ColumnSet, columnsOf, firstColumns, has, only } from '../../../core/fds/column-set.js';
import { DependencyMap, type Profile } from '../../../core/fds/profile.js';
import { ColumnNames } from './column-names.js';

/** The columns of `moved` would go to a new relation with the key `lhs`. */
export interface Split {
  lhs: ColumnSet;
  moved: ColumnSet;
}

/** All that a suggestion may depend on. It is the same for a table and for its ciphertext. */
export class Outline {
  readonly names: ColumnNames;
  readonly all: ColumnSet;
  readonly constants: ColumnSet;
  private readonly closures = new DependencyMap();

  constructor(
    readonly profile: Profile,
    names: string[],
  ) {
    this.names = new ColumnNames(names);
    this.all = firstColumns(names.length);
    this.constants = profile.constants();
  }

  /** The columns that `set` determines, its own included. It may have at most the profile's `maxLhs`. */
  closure(set: ColumnSet): ColumnSet {
    if (this.closures.targetsOf(set) === 0n) this.closures.add(set, set | this.profile.unrefuted(set, this.all & ~set));
    return this.closures.targetsOf(set);
  }
}

/** The stretches of `set` that no other column of `relation` interrupts. */
export function runsOf(set: ColumnSet, relation: ColumnSet): ColumnSet[] {
  const runs = [0n];
  for (const column of columnsOf(relation)) {
    if (has(set, column)) runs[runs.length - 1]! |= only(column);
    else runs.push(0n);
  }
  return runs.filter((run) => run !== 0n);
}
