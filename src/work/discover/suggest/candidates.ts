// The FDs that a relation might be split on.
import { type ColumnSet, columnsOf, has, isSubset, only, setOf, sizeOf } from '../../../core/fds/column-set.js';
import { belongingColumns } from './belonging.js';
import type { Outline, Split } from './outline.js';

const LONGEST_LHS = 3;
/** Past this many combinations of identifiers of one size, only neighbours are tried. */
const MOST_COMBINATIONS = 3000;

function combinations(columns: number[], size: number): ColumnSet[] {
  if (size === 0) return [0n];
  return columns.flatMap((first, at) =>
    combinations(columns.slice(at + 1), size - 1).map((rest) => only(first) | rest),
  );
}

/** Every column; and of longer sets, which mostly hold by chance, those made of neighbours or of identifiers. */
function leftSides({ names, profile, constants }: Outline, relation: ColumnSet): Set<ColumnSet> {
  const columns = columnsOf(relation & ~constants);
  const identifiers = columns.filter((column) => names.marking(column) !== 'none');
  const sides = new Set<ColumnSet>();
  // Weighing a left side takes the FDs that are one column longer.
  for (let size = 1, count = 1; size <= Math.min(LONGEST_LHS, profile.maxLhs - 1); size++) {
    for (let at = 0; at + size <= columns.length; at++) sides.add(setOf(columns.slice(at, at + size)));
    count *= (identifiers.length - size + 1) / size;
    if (count <= MOST_COMBINATIONS) for (const set of combinations(identifiers, size)) sides.add(set);
  }
  return sides;
}

/** The columns that take the whole of `lhs` to determine. None if a part of it determines the rest. */
function ownColumns(outline: Outline, lhs: ColumnSet, relation: ColumnSet): ColumnSet {
  let own = outline.closure(lhs) & relation & ~lhs;
  for (const column of columnsOf(lhs)) {
    if (own === 0n) break;
    const byRest = outline.closure(lhs & ~only(column));
    own = has(byRest, column) ? 0n : own & ~byRest;
  }
  return own;
}

/** The FDs that break BCNF in `relation` and are worth weighing. They move no constant, and no column of `pinned`. */
export function candidateSplits(outline: Outline, relation: ColumnSet, pinned: ColumnSet): Split[] {
  return [...leftSides(outline, relation)].flatMap((lhs) => {
    if (isSubset(relation, outline.closure(lhs))) return [];
    const own = ownColumns(outline, lhs, relation) & ~pinned;
    const moved = own && belongingColumns(outline, { lhs, moved: own }, relation);
    // One of several columns that are mostly NULL, with almost any other column, determines those around it.
    const isAmid = sizeOf(lhs) > 1 && ((moved << 1n) & lhs) !== 0n;
    return moved === 0n || isAmid ? [] : [{ lhs, moved }];
  });
}
