import { findCover, heldSearch } from '../bounded/find-cover.js';
import { leftSideCount } from '../bounded/left-sides.js';
import { type ColumnSet, columnsOf, only, widthFor } from '../column-set.js';
import { pausesFor } from '../pauses.js';
import { type Dependency, Profile, type ProfileLimits } from '../profile.js';
import { Proofs } from '../proofs.js';
import { AgreeSets } from './agree-sets.js';
import { learnAllPairs } from './all-pairs.js';
import type { CodedTable } from './coded-table.js';
import { learnLonePieces } from './lone-pieces.js';
import { pairCount, type Partition, Partitioner } from './partition.js';

const SEED_ROWS = 100_000;
/** How many pairs of rows are compared. */
const PAIRS = { seedsPerColumn: 2000, counterexamples: 100 };
/** A bound that takes in more left sides than this saves little, and the exact search is merely cut off at it. */
const MOST_LEFT_SIDES = 20_000_000;
/** Proving a candidate takes about as long as comparing this many pairs of rows of up to 31 columns. */
const PAIRS_PER_PROOF = 10_000;

export interface InMemoryOptions {
  signal?: AbortSignal;
  /** Up to this many pairs of rows, comparing them all is quicker than guessing and proving. */
  allPairsLimit?: number;
  /** The table's, if the caller will use it too. */
  partitioner?: Partitioner;
  /** Be exact only for left sides of at most this many columns. */
  maxLhs?: number;
  /** Agree sets of the table that are known already. */
  known?: ColumnSet[];
  limits?: ProfileLimits;
}

/** Whether a dependency holds. If not, some pairs that refute it are compared, and so learnt. */
function holds(table: CodedTable, partition: Partition, { targets }: Dependency, agreeSets: AgreeSets): boolean {
  const pairs = PAIRS.counterexamples;
  const { starts, items } = partition;
  const columns = columnsOf(targets).map((target) => table.columns[target]?.codes);
  if (columns.includes(undefined)) {
    agreeSets.compareSomeWithin(partition, pairs);
    return items.length === 0;
  }
  let found = 0;
  for (const codes of columns as Int32Array[]) {
    const enough = found + pairs;
    for (let index = 1; index < starts.length && found < enough; index++) {
      for (let at = starts[index - 1]! + 1; at < starts[index]! && found < enough; at++) {
        if (codes[items[at]!] === codes[items[at - 1]!]) continue;
        agreeSets.compare(items[at - 1]!, items[at]!);
        found++;
      }
    }
  }
  return found === 0;
}

/** The exact profile of a table that is held in memory. */
export async function profileInMemory(table: CodedTable, options: InMemoryOptions = {}): Promise<Profile> {
  const { signal, allPairsLimit = 500_000, maxLhs = Infinity, limits } = options;
  const pause = pausesFor(signal);
  const profile = new Profile(table.columns.length, options.known, maxLhs, limits);
  const agreeSets = new AgreeSets(table, (set) => profile.learn(set));
  if (learnLonePieces(table, agreeSets, (set) => profile.learn(set))) return profile;
  if (maxLhs < table.columns.length && leftSideCount(table.columns.length, maxLhs) <= MOST_LEFT_SIDES)
    return findCover(heldSearch(table, pause), maxLhs);

  const { partitioner = new Partitioner(table) } = options;

  const pairs = pairCount(partitioner.partition(0n));
  if (pairs <= allPairsLimit && (await learnAllPairs(table, profile, pause))) return profile;

  const start = new Partitioner({ ...table, rowCount: Math.min(table.rowCount, SEED_ROWS) });
  for (const column of table.columns.keys())
    agreeSets.compareSomeWithin(start.partition(only(column)), PAIRS.seedsPerColumn);
  const breakEven = Math.ceil((pairs * widthFor(table.columns.length)) / PAIRS_PER_PROOF);
  if (
    pairs > allPairsLimit &&
    allPairsLimit > 0 &&
    breakEven < profile.limits.fds / 10 &&
    !profile.withinLimits().hasAtMost(breakEven)
  ) {
    // The pairs that were picked would only swell the profile, until larger sets had overtaken them.
    const compared = new Profile(table.columns.length, [], maxLhs, limits);
    if (await learnAllPairs(table, compared, pause)) return compared.withinLimits();
    for (const set of compared.witnessSets()) profile.learn(set);
  }
  const proofs = new Proofs(profile);
  for (let batch; (batch = proofs.open()).length > 0;) {
    for (const { lhs, targets } of partitioner.inBestOrder(batch, (dependency) => dependency.lhs)) {
      for (let open = targets; (open = profile.unrefuted(lhs, open)) !== 0n;) {
        const dependency = { lhs, targets: open };
        if (!holds(table, partitioner.partition(lhs), dependency, agreeSets)) continue;
        proofs.record(dependency);
        break;
      }
      await pause();
    }
  }
  return profile;
}
