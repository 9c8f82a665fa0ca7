import { IntList } from '../../rows/int-list.js';
import { type ColumnSet, columnsOf, isSubset } from '../column-set.js';
import { classHash, type CodedTable } from '../memory/coded-table.js';
import type { Profile } from '../profile.js';

/** Past this many pairs of rows, the classes of a MAS are left to a query of their own. */
const PAIRS_KEPT = 2_000_000;

/** The classes of MASs that turned up while profiling, so that they need not be asked for again. */
export class KnownClasses {
  private readonly byAgreeSet = new Map<ColumnSet, { columns: number[]; hashes: IntList } | 'not a MAS'>();
  /** Sets whose every pair of rows was noted. */
  private readonly complete: ColumnSet[] = [];
  private pairs = 0;

  constructor(private readonly profile: Profile) {}

  notePair(agreeSet: ColumnSet, table: CodedTable, row: number): void {
    if (this.pairs > PAIRS_KEPT) return;
    let entry = this.byAgreeSet.get(agreeSet);
    if (!entry) this.byAgreeSet.set(agreeSet, (entry = { columns: columnsOf(agreeSet), hashes: new IntList() }));
    if (entry === 'not a MAS') return;
    entry.hashes.push(classHash(table, row, entry.columns));
    this.pairs++;
  }

  /** Forgets the agree sets that a larger one has since overtaken. */
  prune(): void {
    if (this.pairs > PAIRS_KEPT) return;
    const mas = new Set(this.profile.mas());
    for (const [set, entry] of this.byAgreeSet) {
      if (entry === 'not a MAS' || mas.has(set)) continue;
      this.pairs -= entry.hashes.length;
      this.byAgreeSet.set(set, 'not a MAS');
    }
  }

  markComplete(set: ColumnSet): void {
    if (this.pairs <= PAIRS_KEPT) this.complete.push(set);
  }

  /** The `classHash` of each class, some perhaps repeated; undefined if they were not all seen. */
  hashesOf(mas: ColumnSet): Int32Array | undefined {
    const entry = this.byAgreeSet.get(mas);
    const seenAll = typeof entry === 'object' && this.complete.some((set) => isSubset(set, mas));
    return seenAll ? entry.hashes.toArray() : undefined;
  }
}
