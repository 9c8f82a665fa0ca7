import { type ColumnSet, columnsOf, isSubset, only } from '../column-set.js';
import { AgreeSets } from '../memory/agree-sets.js';
import type { CodedTable } from '../memory/coded-table.js';
import { profileInMemory } from '../memory/in-memory.js';
import { pairCount, Partitioner } from '../memory/partition.js';
import type { Dependency, Profile } from '../profile.js';
import { Proofs } from '../proofs.js';
import { allOf } from './all-of.js';
import { Estimator } from './estimator.js';
import { type Evidence, InconsistentEvidence } from './evidence.js';
import { KnownClasses } from './known-classes.js';

/** Classes with more pairs than this per row are profiled rather than compared pair by pair. */
const PAIRS_PER_ROW = 100;
const WELL_TESTED_PAIRS = 100;

export interface ProverOptions {
  sampleRows: number;
  /** Fetching a set's repeated rows pays while there are at most this many. */
  fetchLimit: number;
  /** Those of a dependency's targets that need no proof. */
  knownToHold?: (dependency: Dependency) => ColumnSet;
  signal?: AbortSignal;
  /** That of the guess, if it is for short left sides only. */
  maxLhs?: number;
}

/**
 * Step 1 for a table that is not held: guess from a sample, then prove or refute each implied key and FD.
 *
 * A set with few repeated rows is *settled* by fetching them: every pair that could refute a superset is among them.
 */
export class Prover {
  readonly classes: KnownClasses;
  private readonly proofs: Proofs;
  private readonly estimator: Estimator;
  private readonly settled: ColumnSet[];
  private readonly beingSettled = new Set<ColumnSet>();
  /** Sets with too many repeated rows to fetch. Their subsets have no fewer. */
  private readonly crowded: ColumnSet[] = [];

  /** `profile` is the sample's, and is improved in place. */
  constructor(
    private readonly evidence: Evidence,
    sample: CodedTable,
    readonly profile: Profile,
    private readonly options: ProverOptions,
  ) {
    this.classes = new KnownClasses(profile);
    this.proofs = new Proofs(profile);
    this.estimator = new Estimator(sample, evidence.rowCount);
    this.settled = [...evidence.knownKeys];
  }

  async proveAll(): Promise<void> {
    for (;;) {
      const open = this.openDependencies();
      if (open.length === 0) return;
      open.sort((a, b) => columnsOf(a.lhs).length - columnsOf(b.lhs).length);
      const uses = new Array<number>(this.profile.columnCount).fill(0);
      for (const { lhs } of open) for (const column of columnsOf(lhs)) uses[column]!++;
      await this.measureRoughColumns(uses);
      // The rows that the cheap questions bring often refute the others, so those wait for the next round.
      const cheap = open.filter(({ lhs }) => this.worthFetching(lhs));
      await this.askAbout(cheap.length > 0 ? cheap : open, (dependency) => this.examine(dependency, uses));
    }
  }

  private openDependencies(): Dependency[] {
    const { knownToHold = () => 0n } = this.options;
    return this.proofs
      .open()
      .map((dependency) => ({ lhs: dependency.lhs, targets: dependency.targets & ~knownToHold(dependency) }))
      .filter(({ lhs, targets }) => targets !== 0n && !this.settled.some((set) => isSubset(set, lhs)));
  }

  /** Keeps as many questions open as the evidence allows. After a failure it opens no more. */
  private async askAbout<T>(items: T[], ask: (item: T) => Promise<void>): Promise<void> {
    // A generator ends for all who read it as soon as one of them throws.
    const queue = (function* () {
      yield* items;
    })();
    const work = async (): Promise<void> => {
      for (const item of queue) await ask(item);
    };
    await allOf(Array.from({ length: this.evidence.concurrency }, work));
  }

  /** In a large table the sample has few pairs. A slice is a cheap way to find a column that settles many sets. */
  private measureRoughColumns(uses: number[]): Promise<void> {
    return this.askAbout([...uses.entries()], async ([column, count]) => {
      const set = only(column);
      if (count < 2 || this.worthFetching(set) || this.isCrowded(set) || !this.estimator.isRough(set)) return;
      const slice = await this.evidence.slice(this.options.sampleRows, set);
      this.estimator.measure(set, slice);
      await this.learnFrom(slice, set);
    });
  }

  private isCrowded(set: ColumnSet): boolean {
    return this.crowded.some((crowded) => isSubset(set, crowded));
  }

  private worthFetching(set: ColumnSet): boolean {
    return !this.isCrowded(set) && this.estimator.repeatedRows(set) <= this.options.fetchLimit;
  }

  private async examine({ lhs, targets: implied }: Dependency, uses: number[]): Promise<void> {
    const targets = this.profile.unrefuted(lhs, implied);
    if (targets === 0n || [...this.settled, ...this.beingSettled].some((set) => isSubset(set, lhs))) return;
    const isKey = (targets & this.profile.identity) !== 0n;
    if (this.worthFetching(lhs) || (isKey && !this.isCrowded(lhs))) return this.settle(this.shrink(lhs, uses));

    // An FD that the sample barely tested is often false, and a slice shows that without sorting the table.
    if (!isKey && this.estimator.pairsOn(lhs) < WELL_TESTED_PAIRS) {
      await this.learnFrom(await this.evidence.slice(this.options.sampleRows, lhs), lhs);
      if (this.profile.unrefuted(lhs, targets) !== targets) return;
    }
    const rows = await this.evidence.counterexamples(lhs, isKey ? undefined : targets);
    if (rows.rowCount === 0) {
      this.proofs.record({ lhs, targets });
      return;
    }
    await this.learnFrom(rows, lhs);
    if (this.profile.unrefuted(lhs, targets) === targets) throw new InconsistentEvidence();
  }

  /** The smallest subset still worth fetching, keeping the columns that the most open questions share. */
  private shrink(lhs: ColumnSet, uses: number[]): ColumnSet {
    const leastUsedFirst = columnsOf(lhs).sort((a, b) => uses[a]! - uses[b]!);
    const alone = leastUsedFirst.findLast((column) => this.worthFetching(only(column)));
    let set = alone === undefined ? lhs : only(alone);
    for (const column of leastUsedFirst) {
      if (this.worthFetching(set & ~only(column))) set &= ~only(column);
    }
    return set;
  }

  private async settle(set: ColumnSet): Promise<void> {
    this.beingSettled.add(set);
    const pairwise: boolean[] = [];
    const complete = await this.evidence.repeatedRows(set, this.options.fetchLimit, async (rows) => {
      pairwise.push(await this.learnFrom(rows, set));
    });
    this.beingSettled.delete(set);
    (complete ? this.settled : this.crowded).push(set);
    if (complete && pairwise.every(Boolean)) this.classes.markComplete(set);
  }

  /** Learns what the rows that agree on `set` show. Returns whether each pair of them was compared. */
  private async learnFrom(rows: CodedTable, set: ColumnSet): Promise<boolean> {
    const partition = new Partitioner(rows).partition(set);
    if (pairCount(partition) > PAIRS_PER_ROW * rows.rowCount) {
      for (const agreeSet of (await profileInMemory(rows, this.options)).witnessSets()) this.profile.learn(agreeSet);
      return false;
    }
    const agreeSets = new AgreeSets(rows, (agreeSet) => this.profile.learn(agreeSet));
    agreeSets.compareAllWithin(partition, (agreeSet, row) => this.classes.notePair(agreeSet, rows, row));
    this.classes.prune();
    return true;
  }
}
