// Counts the votes on each cell. A wrong repair is worse than a missed one, so every step can only hold a cell back.
import { shareBounds } from '../../../core/fds/near/strength.js';
import { indexesByKey, listAt } from '../../../core/rows/int-list.js';
import { type CodedRows, NULL_CODE } from '../rules/classes.js';
import { gatherBy, isKept, type Rule } from '../rules/judge-rules.js';
import { type Ballot, BallotBox, weightOf } from './ballot-box.js';
import { Candidates } from './candidates.js';
import { doubtExceptions } from './exceptions.js';

/** The likely value must outweigh the cell's own, and every other, by this factor. */
const CLEAR_LEAD = 1.5;
/** As natural logarithms: the odds at which a row is taken for another entity's, and the most that one column tells. */
const [STRANGER_ODDS, MOST_ODDS] = [-5, 5];
const LEAST_ERROR_RATE = 0.02;

const errorRate = ({ violations, trials }: Rule): number => shareBounds(violations, trials).most;

/** The ballots for the winning value that can carry a repair, the most telling first. */
function winningBallots(ballots: Ballot[], confirmed: number): Ballot[] {
  const weights = new Map<number, number>();
  for (const ballot of ballots) weights.set(ballot.likely, (weights.get(ballot.likely) ?? 0) + weightOf(ballot));
  const [first, second] = [...weights].sort((a, b) => b[1] - a[1]);
  const [likely, weight] = first!;
  if (weight <= CLEAR_LEAD * Math.max(confirmed, second?.[1] ?? 0)) return [];
  return ballots
    .filter((ballot) => ballot.likely === likely && !ballot.isWeak)
    .sort((a, b) => +a.isDoubtful - +b.isDoubtful || weightOf(b) - weightOf(a));
}

/**
 * The odds that each row belongs with its ballot's model row, from the other columns that either side of the ballot's
 * rule determines. A row that differs in most of them has a wrong left side, or shares it by coincidence.
 */
function oddsOfBelonging(table: CodedRows, kept: Rule[], rule: Rule, won: Won[]): Float32Array {
  const odds = Float32Array.from(won, ({ isEstablished }) => (isEstablished ? Math.log(errorRate(rule)) : 0));
  const seen = new Set([...rule.lhs, rule.rhs]);
  const sides = [rule.lhs.join(), `${rule.rhs}`];
  for (const other of kept) {
    if (seen.has(other.rhs) || other.isBlind || !sides.includes(other.lhs.join())) continue;
    seen.add(other.rhs);
    const { codes } = table.column(other.rhs);
    const ifEqual = Math.min(MOST_ODDS, -Math.log(other.byChance));
    const ifDifferent = Math.log(Math.min(1, 2 * Math.max(LEAST_ERROR_RATE, errorRate(other))));
    won.forEach(({ row, model }, at) => {
      if (codes[row] !== NULL_CODE && codes[model] !== NULL_CODE)
        odds[at]! += codes[row] === codes[model] ? ifEqual : ifDifferent;
    });
  }
  return odds;
}

/** A candidate, with its most telling ballot. */
interface Won extends Ballot {
  candidate: number;
  row: number;
}

function countVotes(table: CodedRows, kept: Rule[], box: BallotBox, candidates: Candidates): void {
  const byRow = indexesByKey(box.rows.toArray(), table.rowCount);
  const winners: Won[] = [];
  for (let row = 0; row < table.rowCount; row++) {
    if (byRow.starts[row] === byRow.starts[row + 1]) continue;
    candidates.disputed++;
    const cast = Array.from(listAt(byRow, row), (index) => box.ballot(index));
    const ballots = winningBallots(cast, box.confirmed[row]!);
    if (ballots.length === 0) continue;
    winners.push(Object.assign(ballots[0]!, { candidate: candidates.count, row }));
    candidates.add(row, ballots, ballots[0]!.isDoubtful);
  }
  for (const won of gatherBy(winners, ({ rule }) => rule.lhs.join())) {
    oddsOfBelonging(table, kept, won[0]!.rule, won).forEach((odds, at) => {
      if (odds < STRANGER_ODDS) candidates.doubtful.items[won[at]!.candidate] = 1;
    });
  }
}

export async function elect(table: CodedRows, rules: Rule[], advance: () => Promise<void>): Promise<Candidates> {
  const kept = rules.filter(isKept);
  const candidates = new Candidates(rules);
  for (const voters of gatherBy(kept, ({ rhs }) => rhs).sort((a, b) => a[0]!.rhs - b[0]!.rhs)) {
    if (voters.every(({ violations, missing }) => violations + missing === 0)) continue;
    const box = new BallotBox(table.column(voters[0]!.rhs));
    for (const rule of voters) {
      box.collect(rule, table.classes(rule.lhs));
      await advance();
    }
    countVotes(table, kept, box, candidates);
  }
  await doubtExceptions(table, candidates, advance);
  return candidates;
}
