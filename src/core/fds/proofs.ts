import { type Dependency, DependencyMap, type Profile } from './profile.js';

/** Which of the dependencies that a profile implies have been checked against all rows. */
export class Proofs {
  private readonly proved = new DependencyMap();

  constructor(private readonly profile: Profile) {}

  record({ lhs, targets }: Dependency): void {
    this.proved.add(lhs, targets);
  }

  /** When none is left, the profile is the table's own. */
  open(): Dependency[] {
    return this.profile
      .dependencies()
      .map(({ lhs, targets }) => ({ lhs, targets: targets & ~this.proved.targetsOf(lhs) }))
      .filter(({ targets }) => targets !== 0n);
  }
}
