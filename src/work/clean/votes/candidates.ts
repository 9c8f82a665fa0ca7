import { IntList } from '../../../core/rows/int-list.js';
import type { Rule } from '../rules/judge-rules.js';
import type { Ballot } from './ballot-box.js';

export type Vote = Pick<Ballot, 'rule' | 'support' | 'rows'>;

/** The cells whose vote went to another value. There may be millions, so they are kept as integers. */
export class Candidates {
  readonly rows = new IntList();
  readonly columns = new IntList();
  /** Two rows that have the likely value, in the class of the most telling vote. */
  readonly models = new IntList();
  readonly controls = new IntList();
  /** 1 if the cell is a suspect only should its text resemble the likely value. */
  readonly doubtful = new IntList();
  /** The cells that some class voted against, candidates or not. */
  disputed = 0;
  private readonly voteEnds = new IntList();
  private readonly votes = new IntList();
  private readonly ruleNumbers: Map<Rule, number>;

  constructor(readonly rules: Rule[]) {
    this.ruleNumbers = new Map(rules.map((rule, number) => [rule, number]));
  }

  get count(): number {
    return this.rows.length;
  }

  /** `ballots` are all for one value, the most telling first. */
  add(row: number, ballots: Ballot[], isDoubtful: boolean): void {
    const { rule, model, control } = ballots[0]!;
    this.rows.push(row);
    this.columns.push(rule.rhs);
    this.models.push(model);
    this.controls.push(control);
    this.doubtful.push(+isDoubtful);
    for (const ballot of ballots)
      for (const word of [this.ruleNumbers.get(ballot.rule)!, ballot.support, ballot.rows]) this.votes.push(word);
    this.voteEnds.push(this.votes.length);
  }

  /** The place among `rules` of the one that cast the most telling vote. */
  leadingRule(candidate: number): number {
    return this.votes.items[this.voteEnds.items[candidate - 1] ?? 0]!;
  }

  votesOf(candidate: number): Vote[] {
    const votes: Vote[] = [];
    const { items } = this.votes;
    for (let at = this.voteEnds.items[candidate - 1] ?? 0; at < this.voteEnds.items[candidate]!; at += 3)
      votes.push({ rule: this.rules[items[at]!]!, support: items[at + 1]!, rows: items[at + 2]! });
    return votes;
  }
}
