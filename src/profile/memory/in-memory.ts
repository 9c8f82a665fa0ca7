import { setImmediate } from 'node:timers/promises';
import { columnsOf, only } from '../column-set.js';
import { type Dependency, Profile } from '../profile.js';
import { Proofs } from '../proofs.js';
import { AgreeSets } from './agree-sets.js';
import type { CodedTable } from './coded-table.js';
import { pairCount, type Partition, Partitioner } from './partition.js';

const SEED_ROWS = 100_000;
const SEED_PAIRS_PER_COLUMN = 2000;
const COUNTEREXAMPLES_PER_CHECK = 100;
const PAUSE_EVERY_MS = 100;

export interface InMemoryOptions {
  signal?: AbortSignal;
  /** Up to this many pairs of rows, comparing them all is quicker than guessing and proving. */
  allPairsLimit?: number;
  /** The table's, if the caller will use it too. */
  partitioner?: Partitioner;
}

/** Whether a dependency holds. If not, some pairs that refute it are compared, and so learnt. */
function holds(table: CodedTable, partition: Partition, { targets }: Dependency, agreeSets: AgreeSets): boolean {
  const { starts, items } = partition;
  const columns = columnsOf(targets).map((target) => table.columns[target]?.codes);
  if (columns.includes(undefined)) {
    agreeSets.compareSomeWithin(partition, COUNTEREXAMPLES_PER_CHECK);
    return items.length === 0;
  }
  let found = 0;
  for (const codes of columns as Int32Array[]) {
    const enough = found + COUNTEREXAMPLES_PER_CHECK;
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
  const { signal, allPairsLimit = 500_000, partitioner = new Partitioner(table) } = options;
  const profile = new Profile(table.columns.length);
  const agreeSets = new AgreeSets(table, (set) => profile.learn(set));
  const allRows = partitioner.partition(0n);
  if (pairCount(allRows) <= allPairsLimit) {
    agreeSets.compareAllWithin(allRows);
    return profile;
  }

  const start = new Partitioner({ ...table, rowCount: Math.min(table.rowCount, SEED_ROWS) });
  for (const column of table.columns.keys())
    agreeSets.compareSomeWithin(start.partition(only(column)), SEED_PAIRS_PER_COLUMN);
  const proofs = new Proofs(profile);
  let pausedAt = performance.now();
  for (let open; (open = proofs.open()).length > 0;) {
    for (const { lhs, targets } of partitioner.inBestOrder(open, (dependency) => dependency.lhs)) {
      const dependency = { lhs, targets: profile.unrefuted(lhs, targets) };
      if (dependency.targets === 0n) continue;
      if (holds(table, partitioner.partition(lhs), dependency, agreeSets)) proofs.record(dependency);
      if (performance.now() - pausedAt < PAUSE_EVERY_MS) continue;
      await setImmediate();
      signal?.throwIfAborted();
      pausedAt = performance.now();
    }
  }
  return profile;
}
