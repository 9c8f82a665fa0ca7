import { type ColumnSet, columnsOf, firstColumns } from '../../core/fds/column-set.js';
import type { Profile } from '../../core/fds/profile.js';
import { SetIndex } from '../../core/fds/set-index.js';

export interface CoverMember {
  lhs: ColumnSet;
  target: number;
  /** Its number among the target's. */
  place: number;
}

/** Some of a profile's FDs, which can tell what follows from them. */
export class Cover {
  readonly members: CoverMember[] = [];
  /** By target: its left sides, and by block those that are switched off. */
  private readonly byTarget: { sides: SetIndex; off: number[] }[];

  constructor(private readonly profile: Profile) {
    const { columnCount } = profile;
    this.byTarget = Array.from({ length: columnCount }, () => ({ sides: new SetIndex(columnCount), off: [] }));
  }

  add(lhs: ColumnSet, target: number): void {
    const { sides, off } = this.byTarget[target]!;
    this.members.push({ lhs, target, place: sides.size });
    off[sides.size >> 5] ??= 0;
    sides.add(columnsOf(lhs));
  }

  /** Switches a member off, or on again. */
  toggle({ target, place }: CoverMember): void {
    this.byTarget[target]!.off[place >> 5]! ^= 1 << place;
  }

  /** The columns of `targets` that do not follow from `lhs`. */
  unreached(lhs: ColumnSet, targets: ColumnSet): number[] {
    const others = firstColumns(this.profile.columnCount) & ~lhs;
    const outside = columnsOf(others);
    const reach = (column: number): boolean => {
      if (!this.hasSideAvoiding(column, outside)) return false;
      outside.splice(outside.indexOf(column), 1);
      return true;
    };
    let wanted = columnsOf(targets & others);
    // What the whole profile does not give, a part of it cannot.
    let steps = columnsOf(this.profile.unrefuted(lhs, others & ~targets));
    for (let before; wanted.length > 0 && before !== outside.length;) {
      before = outside.length;
      wanted = wanted.filter((column) => !reach(column));
      if (wanted.length > 0) steps = steps.filter((column) => !reach(column));
    }
    return wanted;
  }

  private hasSideAvoiding(target: number, outside: number[]): boolean {
    const { sides, off } = this.byTarget[target]!;
    for (let block = 0; block < off.length; block++) if (sides.holdingNone(block, outside) & ~off[block]!) return true;
    return false;
  }
}
