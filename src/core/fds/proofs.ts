import { LIMITS } from '../limits.js';
import { only, sizeOf } from './column-set.js';
import { type Dependency, DependencyMap, type Profile } from './profile.js';
import { tooMany } from './too-many.js';

/** Candidates for each target in a first batch. The next batch may be twice as large. */
const FIRST_BATCH = 250;

/** Which of the dependencies that a profile implies have been checked against all rows. */
export class Proofs {
  private readonly proved = new DependencyMap();
  private provedCount = 0;

  constructor(private readonly profile: Profile) {}

  record({ lhs, targets }: Dependency): void {
    this.proved.add(lhs, targets);
    this.provedCount += sizeOf(targets);
  }

  /** When none is left, the profile is the table's own. */
  open(): Dependency[] {
    return this.profile
      .dependencies()
      .map(({ lhs, targets }) => ({ lhs, targets: targets & ~this.proved.targetsOf(lhs) }))
      .filter(({ targets }) => targets !== 0n);
  }

  /** The open dependencies, in batches. Each of a batch must be proved or refuted before the next batch is taken. */
  *batches(): Generator<Dependency[]> {
    const { maxLhs, columnCount } = this.profile;
    if (maxLhs === Infinity) for (let open; (open = this.open()).length > 0;) yield open;
    else for (let size = 0; size <= Math.min(maxLhs, columnCount); size++) yield* this.batchesOfSize(size);
  }

  /**
   * Once all shorter left sides are settled, a refuted candidate gives way to longer ones only, so one pass is enough.
   * A few counterexamples refute most of a long list, which is why the first batches are small.
   */
  private *batchesOfSize(size: number): Generator<Dependency[]> {
    const unfinished = new Set(Array(this.profile.columnCount + 1).keys());
    for (let limit = FIRST_BATCH; unfinished.size > 0; limit *= 2) {
      const batch = new DependencyMap();
      for (const target of unfinished) if (this.addOpen(batch, target, size, limit)) unfinished.delete(target);
      yield batch.list();
      if (this.provedCount > LIMITS.fds) throw tooMany('minimal FDs and keys', LIMITS.fds);
    }
  }

  /** Returns whether all of the target's open left sides were within the limit. */
  private addOpen(batch: DependencyMap, target: number, size: number, limit: number): boolean {
    const bit = only(target);
    for (const lhs of this.profile.leftSidesOf(target, size)) {
      if (this.proved.targetsOf(lhs) & bit) continue;
      if (limit-- === 0) return false;
      batch.add(lhs, bit);
    }
    return true;
  }
}
