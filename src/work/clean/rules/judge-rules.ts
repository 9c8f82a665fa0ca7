// Which of the provider's claims may vote. Every figure here is the owner's own, from all rows.
import { chanceRules, LEAST_LIFT, strengthOf } from '../../../core/fds/near/strength.js';
import type { CodedRows } from './classes.js';
import { type Baseline, baselineOf, type Measures, measureRule } from './measure-rule.js';

/** Columns are by their places among those that were read. */
export interface Claim {
  lhs: number[];
  rhs: number;
  claimed?: number;
}

/** docs/cleaning.md explains each. Only a rule that is `kept` votes. */
export type Verdict = 'kept' | 'scarce' | 'weak' | 'overstated' | 'chance' | 'redundant' | 'unchangeable';

export interface Rule extends Claim, Measures {
  verdict: Verdict;
}

const LEAST_ROWS = 20;
/** About five standard errors of a strength in the sample. */
const SAMPLE_ERROR = 0.2;
/** A rule that just reached the bar in the sample may fall this far short of it on all rows. */
const SHORTFALL = 0.05;
/** A sample may take a column for nearly constant from this agreement on, and then claims the rule's own agreement. */
const MAY_SEEM_CONSTANT = 0.8;
/** A true rule is broken by wrong cells on either side, so one can be broken twice as often as another. */
const BOTH_SIDES = 2;
/** Every column nearly determines one that is nearly constant, and they all say the same. */
const MOST_BLIND_RULES = 3;

function verdictAlone({ claimed = 0 }: Claim, measures: Measures, minStrength: number): Verdict {
  if (measures.trials < LEAST_ROWS) return 'scarce';
  const strength = strengthOf(measures);
  const atBest = measures.byChance > MAY_SEEM_CONSTANT ? measures.underRule : strength;
  if (atBest < claimed - SAMPLE_ERROR) return 'overstated';
  return strength < Math.max(LEAST_LIFT, minStrength - SHORTFALL) ? 'weak' : 'kept';
}

export function gatherBy<Item>(items: Item[], keyOf: (item: Item) => string | number): Item[][] {
  const groups = new Map<string | number, Item[]>();
  for (const item of items) {
    const key = keyOf(item);
    if (!groups.has(key)) groups.set(key, []);
    groups.get(key)!.push(item);
  }
  return [...groups.values()];
}

export const isKept = ({ verdict }: Rule): boolean => verdict === 'kept';

function compareRules(rules: Rule[]): void {
  for (const rule of chanceRules(rules.filter(isKept), BOTH_SIDES)) rule.verdict = 'chance';
  const blind = rules.filter((rule) => isKept(rule) && rule.isBlind).sort((a, b) => b.trials - a.trials);
  for (const sameRhs of gatherBy(blind, ({ rhs }) => rhs))
    for (const rule of sameRhs.slice(MOST_BLIND_RULES)) rule.verdict = 'redundant';
}

export interface Standards {
  minStrength: number;
  /** The columns that no rule may repair. */
  unchangeable: number[];
}

/** In the order of the claims. */
export async function judgeRules(
  table: CodedRows,
  claims: Claim[],
  { minStrength, unchangeable }: Standards,
  advance: () => Promise<void>,
): Promise<Rule[]> {
  const baselines = new Map<number, Baseline>();
  const judged = new Map<Claim, Rule>();
  for (const sameLhs of gatherBy(claims, ({ lhs }) => lhs.join())) {
    const classes = table.classes(sameLhs[0]!.lhs);
    for (const claim of sameLhs) {
      const rhs = table.column(claim.rhs);
      if (!baselines.has(claim.rhs)) baselines.set(claim.rhs, baselineOf(rhs));
      const measures = measureRule(classes, rhs, baselines.get(claim.rhs)!);
      const verdict = unchangeable.includes(claim.rhs) ? 'unchangeable' : verdictAlone(claim, measures, minStrength);
      judged.set(claim, { ...claim, ...measures, verdict });
      await advance();
    }
  }
  const rules = claims.map((claim) => judged.get(claim)!);
  compareRules(rules);
  return rules;
}
