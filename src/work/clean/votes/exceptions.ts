// Wrong cells fall on rows at random. If the rows that break a rule also stand out in some other column, then that column
// belongs on the rule's left side, and they are true exceptions: an average by measure, in the few rows of another state.
import type { CodedRows } from '../rules/classes.js';
import { isKept, type Rule } from '../rules/judge-rules.js';
import type { Candidates } from './candidates.js';
import { isUnlikely } from './unlikely.js';

/** Of a candidate's row, its model and its control, each is as likely to be the odd one out in another column. */
const BY_CHANCE = 1 / 3;
/** If the candidate's row is the odd one this often, three in four such rows are exceptions. */
const MOSTLY = 2 / 3;
/** A row that stands out in a column with more than this share of wrong cells may just have one more of them. */
const MOST_WRONG = 0.1;

function isDirty(rules: Rule[], column: number): boolean {
  const voters = rules.filter((rule) => rule.rhs === column && isKept(rule) && !rule.isBlind);
  const isOftenBroken = ({ violations, missing, trials }: Rule): boolean =>
    violations + missing > MOST_WRONG * (trials + missing);
  return voters.length > 0 && voters.every(isOftenBroken);
}

function doubtOddRows(codes: Int32Array, column: number, candidates: Candidates): void {
  const { rows, columns, models, controls, rules } = candidates;
  const isInDispute = new Uint8Array(codes.length);
  for (let candidate = 0; candidate < candidates.count; candidate++)
    if (columns.items[candidate] === column) isInDispute[rows.items[candidate]!] = 1;
  const [odd, uneven] = [new Int32Array(rules.length), new Int32Array(rules.length)];
  const oddCandidates: number[] = [];
  for (let candidate = 0; candidate < candidates.count; candidate++) {
    const row = rows.items[candidate]!;
    const model = models.items[candidate]!;
    const control = controls.items[candidate]!;
    // A row may have several wrong cells, and one is no excuse for another.
    if (isInDispute[row] || isInDispute[model] || isInDispute[control]) continue;
    const isLikeModel = codes[row] === codes[model];
    const isLikeControl = codes[row] === codes[control];
    const isOdd = !isLikeModel && codes[model] === codes[control];
    if (!isOdd && isLikeModel === isLikeControl) continue;
    uneven[candidates.leadingRule(candidate)]!++;
    if (!isOdd) continue;
    odd[candidates.leadingRule(candidate)]!++;
    oddCandidates.push(candidate);
  }
  const isExplained = rules.map(
    (_, at) => odd[at]! > MOSTLY * uneven[at]! && isUnlikely(odd[at]!, uneven[at]!, BY_CHANCE),
  );
  for (const candidate of oddCandidates)
    if (isExplained[candidates.leadingRule(candidate)]) candidates.doubtful.items[candidate] = 1;
}

/** Tries each column that a claim names, since only those have been read. */
export async function doubtExceptions(
  table: CodedRows,
  candidates: Candidates,
  advance: () => Promise<void>,
): Promise<void> {
  if (candidates.count === 0) return;
  for (const column of new Set(candidates.rules.flatMap(({ lhs, rhs }) => [...lhs, rhs]))) {
    if (!isDirty(candidates.rules, column)) doubtOddRows(table.column(column).codes, column, candidates);
    await advance();
  }
}
