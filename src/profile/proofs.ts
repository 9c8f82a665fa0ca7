import type { ColumnSet } from './column-set.js';
import type { Dependency, Profile } from './profile.js';

/** Which of the dependencies that a profile implies have been checked against all rows. */
export class Proofs {
  private readonly proved = new Map<ColumnSet, ColumnSet>();

  constructor(private readonly profile: Profile) {}

  record({ lhs, targets }: Dependency): void {
    this.proved.set(lhs, (this.proved.get(lhs) ?? 0n) | targets);
  }

  /** When none is left, the profile is the table's own. */
  open(): Dependency[] {
    return this.profile
      .dependencies()
      .map(({ lhs, targets }) => ({ lhs, targets: targets & ~(this.proved.get(lhs) ?? 0n) }))
      .filter(({ targets }) => targets !== 0n);
  }
}
