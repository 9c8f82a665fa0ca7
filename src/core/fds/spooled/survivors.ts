import { IntList } from '../../rows/int-list.js';
import { NumberSet } from '../../rows/number-set.js';
import { HashColumns, markedIn } from '../../rows/spill/hash-columns.js';
import { type ColumnSet, columnsOf, isSubset, only } from '../column-set.js';
import type { Profile } from '../profile.js';
import type { Estimator } from '../proving/estimator.js';
import type { SpooledTable } from './spooled-table.js';
import { findSuspects, type HashedRows, MOST_SUSPECTS } from './suspects.js';

/** A search starts with this many rows. */
const FIRST_ROWS = 2048;
/** Any pair that agrees on a MAS shows it. One that agrees on another witness set may agree on more. */
const ROWS_SOUGHT = { mas: 2, other: 32 };
/** Sets are searched for together if at most this share of the rows repeat on what they have in common. */
const NARROW_SHARE = 1 / 6;
/** With this many repeated rows, a set's search ends too soon to be worth narrowing. */
const PLENTY = 5000;

/** About `enough` rows that may agree on a set, if there are any. It looks no further into the table than it must. */
async function someSuspects(table: HashedRows, set: ColumnSet, enough: number): Promise<Int32Array> {
  const { rowCount } = table.hashes;
  for (let rows = FIRST_ROWS; ; rows *= 8) {
    const { positions } = await findSuspects(table, set, FIRST_ROWS, Math.min(rows, rowCount));
    // The hashes of a single column meet by chance about this often.
    const chance = columnsOf(set).length > 1 ? 0 : rows ** 2 / 2 ** 31;
    if (positions.length >= enough + chance || rows >= rowCount) return positions;
  }
}

/** Gathers rare sets under a subset on which few rows repeat. The others come under the empty set. */
function byCommonPart(sets: ColumnSet[], estimator: Estimator, limit: number): Map<ColumnSet, ColumnSet[]> {
  const gathered = new Map<ColumnSet, ColumnSet[]>();
  const partOf = (set: ColumnSet): ColumnSet => {
    if (estimator.repeatedRows(set) > Math.min(limit, PLENTY)) return 0n;
    const known = [...gathered.keys()].find((part) => part !== 0n && isSubset(part, set));
    if (known !== undefined) return known;
    const commonestFirst = columnsOf(set).sort((a, b) => estimator.pairsOn(only(b)) - estimator.pairsOn(only(a)));
    const without = (part: ColumnSet, column: number): ColumnSet =>
      estimator.repeatedRows(part & ~only(column)) <= limit ? part & ~only(column) : part;
    return commonestFirst.reduce(without, set);
  };
  for (const set of sets) {
    const part = partOf(set);
    gathered.set(part, [...(gathered.get(part) ?? []), set]);
  }
  return gathered;
}

function hashesAt({ hashes, columns }: SpooledTable, positions: Int32Array): HashColumns {
  const marks = NumberSet.of(hashes.rowCount + 1, positions);
  const picked = new HashColumns(columns.length, Infinity);
  for (const block of hashes.blocks([...columns.keys()])) picked.add(markedIn(block, marks));
  return picked;
}

/**
 * The positions of rows among which each of a profile's witness sets is likely to have a pair, if it still has one in
 * the table. A pair that is missed costs time, never exactness.
 */
export async function findSurvivors(table: SpooledTable, before: Profile, estimator: Estimator): Promise<Int32Array> {
  const varying = (set: ColumnSet): ColumnSet => set & ~table.constants;
  const mas = new Set(before.mas().map(varying));
  const limit = Math.min(MOST_SUSPECTS, NARROW_SHARE * table.hashes.rowCount);
  const found = new IntList();
  for (const [part, sets] of byCommonPart(before.witnessSets().map(varying), estimator, limit)) {
    const among = part !== 0n && sets.length > 1 ? (await findSuspects(table, part, limit)).positions : undefined;
    const rows = among ? { ...table, hashes: hashesAt(table, among) } : table;
    for (const set of sets) {
      const positions = await someSuspects(rows, set, mas.has(set) ? ROWS_SOUGHT.mas : ROWS_SOUGHT.other);
      for (const position of positions) found.push(among ? among[position - 1]! : position);
    }
  }
  return found.toArray();
}
