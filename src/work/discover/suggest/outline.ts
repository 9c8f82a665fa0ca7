import { type ColumnSet, columnsOf, firstColumns, has, only } from '../../../core/fds/column-set.js';
import { DependencyMap, type Profile } from '../../../core/fds/profile.js';
import { ColumnNames } from './column-names.js';

/** The columns of `moved` would go to a new relation with the key `lhs`. */
export interface Split {
  lhs: ColumnSet;
  moved: ColumnSet;
}

/** What would hold beside a table's exact FDs, were its wrong cells repaired. */
export interface Repaired {
  constants: ColumnSet;
  /** By column: the columns that it would determine. */
  determined: ColumnSet[];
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
    private readonly repaired?: Repaired,
  ) {
    this.names = new ColumnNames(names);
    this.all = firstColumns(names.length);
    this.constants = profile.constants() | (repaired?.constants ?? 0n);
  }

  /** The columns that `set` determines, its own included. It may have at most the profile's `maxLhs`. */
  closure(set: ColumnSet): ColumnSet {
    if (this.closures.targetsOf(set) === 0n) this.closures.add(set, this.withRepaired(this.exactClosure(set)));
    return this.closures.targetsOf(set);
  }

  /** The same for the rows as they are, wrong cells and all. */
  exactClosure(set: ColumnSet): ColumnSet {
    return set | this.profile.unrefuted(set, this.all & ~set);
  }

  private withRepaired(exact: ColumnSet): ColumnSet {
    if (!this.repaired) return exact;
    const { determined } = this.repaired;
    let closure = exact | this.constants;
    for (let before = 0n; before !== closure;) {
      const added = columnsOf(closure & ~before & ~this.constants);
      before = closure;
      for (const column of added) closure |= determined[column]!;
    }
    return closure;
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
