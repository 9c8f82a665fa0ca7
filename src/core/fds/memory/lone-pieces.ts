import { type ColumnSet, setOf } from '../column-set.js';
import type { AgreeSets } from './agree-sets.js';
import type { CodedTable } from './coded-table.js';

const NONE = -1;

/** By row: the one earlier row in which all its repeated cells first occur. Undefined if some row has two such. */
function findLeaders({ rowCount, columns }: CodedTable): Int32Array | undefined {
  const leaders = new Int32Array(rowCount).fill(NONE);
  for (const { codes, hashes, codeCount } of columns) {
    if (codeCount === 1) continue;
    const firstRows = new Int32Array(hashes.length).fill(NONE);
    for (let row = 0; row < rowCount; row++) {
      const code = codes[row]!;
      if (code < 0) continue;
      const first = firstRows[code]!;
      if (first === NONE) firstRows[code] = row;
      else if (leaders[row] === NONE) leaders[row] = first;
      else if (leaders[row] !== first) return undefined;
    }
  }
  return leaders;
}

/**
 * In a ciphertext a row belongs to one piece or witness pair at most, and shares only the constants with the rows
 * outside it. So comparing each row with the first of its piece gives every agree set, in one pass and with no FD to
 * prove. Returns whether the table is of that kind. If not, what it has learnt is true but not complete.
 */
export function learnLonePieces(table: CodedTable, agreeSets: AgreeSets, learn: (set: ColumnSet) => void): boolean {
  const leaders = findLeaders(table);
  if (!leaders) return false;
  const shared = new Array<ColumnSet | undefined>(table.rowCount);
  for (let row = 0; row < table.rowCount; row++) {
    const leader = leaders[row]!;
    if (leader === NONE) continue;
    const set = agreeSets.compare(leader, row);
    if ((shared[leader] ??= set) !== set) return false;
  }
  // If no two rows agree on just the constants, larger agree sets make this one redundant.
  if (table.rowCount > 1) learn(setOf(table.columns.flatMap(({ codeCount }, at) => (codeCount === 1 ? [at] : []))));
  return true;
}
