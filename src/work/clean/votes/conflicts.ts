// A vote counts on its row's left side being right. Where a code and its name disagree, each votes against the other,
// and repairing both would leave the row as broken as it was.
import { type CodedRows, NULL_CODE } from '../rules/classes.js';
import { gatherBy } from '../rules/judge-rules.js';
import type { Candidates } from './candidates.js';

/** Of two cells that accuse each other, one is blamed if its column has this many times the other's plain errors. */
const CLEARLY_DIRTIER = 4;

/** A suspect, and the suspects of its row that are on the left sides of its votes. */
interface Dependent {
  suspect: number;
  grounds: number[];
}

/** Leaves out a suspect that has a vote with no suspect on its left side. */
function findDependents(candidates: Candidates, suspects: Int32Array): Dependent[] {
  const { rows, columns } = candidates;
  const dependents: Dependent[] = [];
  for (let start = 0, end = 0; start < suspects.length; start = end) {
    while (end < suspects.length && rows.items[suspects[end]!] === rows.items[suspects[start]!]) end++;
    if (end - start === 1) continue;
    const inRow = new Map(Array.from(suspects.subarray(start, end), (suspect) => [columns.items[suspect]!, suspect]));
    for (const suspect of inRow.values()) {
      const voters = candidates.votesOf(suspect).filter(({ rule }) => !rule.isBlind);
      const grounds = voters.map(({ rule }) => rule.lhs.flatMap((column) => inRow.get(column) ?? []));
      if (grounds.length > 0 && grounds.every(({ length }) => length > 0))
        dependents.push({ suspect, grounds: grounds.flat() });
    }
  }
  return dependents;
}

/** By suspect: the others of its row whose repair would put the row among rows that have the suspect's present value. */
function findRivals(table: CodedRows, candidates: Candidates, suspects: Int32Array): Map<number, number[]> {
  const { rows, columns, models, controls } = candidates;
  const rivals = new Map<number, number[]>();
  for (const inColumn of gatherBy(findDependents(candidates, suspects), ({ suspect }) => columns.items[suspect]!)) {
    const { codes } = table.column(columns.items[inColumn[0]!.suspect]!);
    for (const { suspect, grounds } of inColumn) {
      const own = codes[rows.items[suspect]!];
      const found = grounds.filter((other) => [models, controls].some(({ items }) => codes[items[other]!] === own));
      if (own !== NULL_CODE && found.length > 0) rivals.set(suspect, found);
    }
  }
  return rivals;
}

/** `suspects` are candidates, in the order of their rows. */
export function withoutConflicts(table: CodedRows, candidates: Candidates, suspects: Int32Array): Int32Array {
  const rivals = findRivals(table, candidates, suspects);
  const columnOf = (suspect: number): number => candidates.columns.items[suspect]!;
  const plainErrors = new Map<number, number>();
  const errorsBeside = (suspect: number): number => plainErrors.get(columnOf(suspect)) ?? 0;
  for (const suspect of suspects)
    if (!rivals.has(suspect)) plainErrors.set(columnOf(suspect), errorsBeside(suspect) + 1);
  const yieldsTo = (suspect: number, rival: number): boolean =>
    !rivals.has(rival) || errorsBeside(suspect) < CLEARLY_DIRTIER * (errorsBeside(rival) + 1);
  return suspects.filter((suspect) => !rivals.get(suspect)?.some((rival) => yieldsTo(suspect, rival)));
}
