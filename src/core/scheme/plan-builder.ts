import { type ColumnSet, columnsOf } from '../fds/column-set.js';
import { IntList } from '../rows/int-list.js';
import { countsByReason, NONE, type Plan, type PlannedSet, type Reason, REASONS } from './plan.js';

export class PlanBuilder {
  private readonly sets: PlannedSet[] = [];
  private readonly pieces = { sets: new IntList(), classes: new IntList(), groups: new IntList() };
  private readonly carried = { members: new IntList(), pieces: new IntList() };
  private readonly added = { reasons: new IntList(), pieces: new IntList() };
  private readonly counts = countsByReason(() => 0);

  addSet(set: PlannedSet): number {
    return this.sets.push(set) - 1;
  }

  addPiece(set: number, classIndex: number, group: number): number {
    this.pieces.sets.push(set);
    this.pieces.classes.push(classIndex);
    this.pieces.groups.push(group);
    return this.pieces.sets.length - 1;
  }

  carry(member: number, piece: number): void {
    this.carried.members.push(member);
    this.carried.pieces.push(piece);
  }

  addRows(reason: Reason, piece: number, count: number): void {
    const { reasons, pieces } = this.added;
    const at = reasons.reserve(count);
    pieces.reserve(count);
    reasons.items.fill(REASONS.indexOf(reason), at, at + count);
    pieces.items.fill(piece, at, at + count);
    this.counts[reason] += count;
  }

  addWitness(set: ColumnSet, constants: ColumnSet, pairs: number): void {
    const index = this.addSet({ set, columns: columnsOf(set & ~constants) });
    for (let pair = 0; pair < pairs; pair++) this.addRows('falsePositive', this.addPiece(index, NONE, NONE), 2);
  }

  build(memberRows: Int32Array = new Int32Array(), groups: Plan['groups'] = { kept: 0, considered: 0 }): Plan {
    const { sets, pieces, carried, added, counts } = this;
    const byMember = new Int32Array(memberRows.length).fill(NONE);
    carried.members.toArray().forEach((member, entry) => (byMember[member] = carried.pieces.items[entry]!));
    return {
      sets,
      pieces: { sets: pieces.sets.toArray(), classes: pieces.classes.toArray(), groups: pieces.groups.toArray() },
      memberRows,
      carried: byMember,
      added: { reasons: added.reasons.toArray(), pieces: added.pieces.toArray() },
      counts,
      groups,
    };
  }
}
