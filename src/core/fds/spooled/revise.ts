import type { ColumnSet } from '../column-set.js';
import { AgreeSets } from '../memory/agree-sets.js';
import type { CodedTable } from '../memory/coded-table.js';
import { Partitioner } from '../memory/partition.js';
import { type Dependency, Profile } from '../profile.js';
import { allOf } from '../proving/all-of.js';
import { Estimator } from '../proving/estimator.js';
import { Prover, type ProverOptions } from '../proving/prover.js';
import { SpoolEvidence } from './spool-evidence.js';
import type { SpooledTable } from './spooled-table.js';
import { findSurvivors } from './survivors.js';

/** How a table differs from a version whose profile is known. */
export interface Change {
  before: Profile;
  /** The rising positions, from 1, of the rows that that version lacks. */
  arrived: Int32Array;
  /** Whether that version has a row that the table lacks. */
  anyDeparted: boolean;
}

const PAIRS_PER_SET = 2000;

function agreeSetsAmong(rows: CodedTable, sets: ColumnSet[]): ColumnSet[] {
  const found: ColumnSet[] = [];
  const agreeSets = new AgreeSets(rows, (set) => found.push(set));
  const partitioner = new Partitioner(rows);
  for (const set of sets) agreeSets.compareSomeWithin(partitioner.partition(set), PAIRS_PER_SET);
  return found;
}

/**
 * The exact profile of a changed table.
 *
 * Two old rows show nothing that `before` does not, so `before` and the pairs that hold an arrival make a *bound*:
 * whatever holds in it holds in the table. Departures can only take witness sets away, so if each of the bound's has
 * a pair left, it is the answer. If not, the dependencies that the loss would add are proved against all rows.
 */
export async function reviseSpooled(
  table: SpooledTable,
  { before, arrived, anyDeparted }: Change,
  options: ProverOptions & { roomBytes: number; knownKeys: ColumnSet[] },
): Promise<Profile> {
  const oldSets = before.witnessSets();
  const bound = new Profile(before.columnCount, oldSets);
  const focused = new SpoolEvidence(table, { ...options, focus: arrived });
  const sample = await focused.sample(options.sampleRows);
  const [survivors] = await allOf([
    anyDeparted
      ? focused.rowsAt(() => findSurvivors(table, before, new Estimator(sample, focused.rowCount)))
      : undefined,
    arrived.length > 0 ? new Prover(focused, sample, bound, options).proveAll() : undefined,
  ]);
  if (!survivors) return bound;

  const isOld = new Set(oldSets);
  const shown = [...bound.witnessSets().filter((set) => !isOld.has(set)), ...agreeSetsAmong(survivors, oldSets)];
  const profile = new Profile(before.columnCount, shown);
  const knownToHold = ({ lhs, targets }: Dependency): ColumnSet =>
    bound.unrefuted(lhs, targets) | (targets & table.constants);
  await new Prover(new SpoolEvidence(table, options), sample, profile, { ...options, knownToHold }).proveAll();
  return profile;
}
