import { type ColumnSet, setOf, sizeOf } from '../../core/fds/column-set.js';
import type { Profile } from '../../core/fds/profile.js';

/** The stored table's columns, by the names that a claim gives them. */
export class KnownColumns {
  private readonly indexes: Map<string, number>;

  /** `profiled` are the profile's columns, and `unprofiled` the table's others. */
  constructor(
    readonly profile: Profile,
    readonly profiled: string[],
    private readonly unprofiled: string[],
  ) {
    // Some editors save accents in another Unicode form.
    const composed = profiled.map((name, index) => [name.normalize(), index] as const);
    this.indexes = new Map([...composed, ...profiled.map((name, index) => [name, index] as const)]);
  }

  indexOf(name: string): number {
    return this.indexes.get(name) ?? this.indexes.get(name.normalize()) ?? -1;
  }

  /** The same for any order and spelling of the same columns. */
  idOf(columns: string[]): string {
    return [...new Set(columns.map((name) => this.indexOf(name)))].sort((a, b) => a - b).join();
  }

  inScope(columns: string[]): boolean {
    return !columns.some((name) => this.unprofiled.includes(name));
  }

  /** Whether a left side is past the table's bound. One with an unknown column is simply false. */
  isTooLong(lhs: string[]): boolean {
    return sizeOf(this.setNamed(lhs) ?? 0n) > this.profile.maxLhs;
  }

  determines(lhs: string[], columns: string[]): boolean {
    return this.holds(lhs, this.setNamed(columns));
  }

  isKey(columns: string[]): boolean {
    return this.holds(columns, this.profile.identity);
  }

  private holds(lhs: string[], targets: ColumnSet | undefined): boolean {
    const set = this.setNamed(lhs);
    return set !== undefined && targets !== undefined && this.profile.determines(set, targets);
  }

  private setNamed(columns: string[]): ColumnSet | undefined {
    const indexes = columns.map((name) => this.indexOf(name));
    return indexes.includes(-1) ? undefined : setOf(indexes);
  }
}
