/** Two random rows agree on a nearly constant column more often than this. */
const NEARLY_CONSTANT = 0.85;

/** Shares of the pairs of rows in which neither cell of a rule's right side is NULL. */
export interface Agreement {
  /** Of the pairs that agree on the left side, those that agree on the right side too. */
  underRule: number;
  /** Of random pairs, those that agree on the right side. */
  byChance: number;
}

export function isNearlyConstant({ byChance }: Pick<Agreement, 'byChance'>): boolean {
  return byChance > NEARLY_CONSTANT;
}

/** How much of the way from chance to an exact FD a rule goes: 0 is no better than chance, and 1 is exact. */
export function liftOf({ underRule, byChance }: Agreement): number {
  return byChance === 1 ? 0 : Math.max(0, (underRule - byChance) / (1 - byChance));
}

/** The lift, except for a nearly constant column, where the lift of a sample is noise. */
export function strengthOf(agreement: Agreement): number {
  const { underRule } = agreement;
  return isNearlyConstant(agreement) && underRule > NEARLY_CONSTANT ? underRule : liftOf(agreement);
}

const DEVIATIONS = 2;

/** Wilson's interval for a share, at about 95%. */
export function shareBounds(count: number, total: number): { least: number; most: number } {
  const squared = DEVIATIONS ** 2;
  const spread = DEVIATIONS * Math.sqrt((count * (total - count)) / Math.max(1, total) + squared / 4);
  const middle = count + squared / 2;
  return { least: (middle - spread) / (total + squared), most: (middle + spread) / (total + squared) };
}

/** How often a rule is broken, in rows or in sampled pairs. */
export interface Breaches {
  rhs: number;
  violations: number;
  trials: number;
}

/**
 * The rules that nearly hold by chance. A wrong cell breaks every true rule of its column, so the best rule bounds how
 * many cells are wrong. A rule that is broken over `tolerance` times as often has exceptions of its own.
 */
export function chanceRules<Rule extends Breaches>(rules: Rule[], tolerance: number): Set<Rule> {
  const wrong = new Map<number, number>();
  for (const { rhs, violations, trials } of rules)
    wrong.set(rhs, Math.min(wrong.get(rhs) ?? 1, shareBounds(violations, trials).most));
  return new Set(rules.filter(({ rhs, violations, trials }) => violations / trials > tolerance * wrong.get(rhs)!));
}

/** A rule with less lift than this leaves most of its column's disagreement unexplained. */
export const LEAST_LIFT = 0.3;

/** Whether a rule tells no more than that its column is nearly constant. */
export function isBlind(agreement: Agreement): boolean {
  return isNearlyConstant(agreement) && liftOf(agreement) < LEAST_LIFT;
}
