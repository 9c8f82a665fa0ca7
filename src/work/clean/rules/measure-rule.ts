import { countByCode } from '../../../core/attack/frequency-game.js';
import { type Agreement, isNearlyConstant, LEAST_LIFT, liftOf } from '../../../core/fds/near/strength.js';
import type { Lists } from '../../../core/rows/int-list.js';
import { type Codes, NULL_CODE, Tally } from './classes.js';

/** A rule, measured on all rows. Classes whose right side is all NULL count for nothing. */
export interface Measures extends Agreement {
  /** The rows of the other classes that have a value, and those of them whose value is not their class's commonest. */
  trials: number;
  violations: number;
  /** Their other rows, which are NULL. */
  missing: number;
  /** Whether it tells no more than that its column is nearly constant. */
  isBlind: boolean;
}

/** What can be said of a column without any rule. */
export interface Baseline extends Pick<Agreement, 'byChance'> {
  commonest: number;
}

export function baselineOf({ codes, codeCount }: Codes): Baseline {
  const counts = countByCode(codes, codeCount);
  const known = codes.length - counts[NULL_CODE]!;
  counts[NULL_CODE] = 0;
  const equalPairs = counts.reduce((sum, count) => sum + count * (count - 1), 0);
  const commonest = counts.reduce((best, count, code) => (count > counts[best]! ? code : best), NULL_CODE);
  return { byChance: known < 2 ? 1 : equalPairs / (known * (known - 1)), commonest };
}

/** `underRule` weighs pairs as the near sample draws them, so that the provider's figure can be compared with it. */
export function measureRule(classes: Lists, rhs: Codes, { byChance, commonest }: Baseline): Measures {
  const tally = new Tally(classes, rhs);
  const measures = { trials: 0, violations: 0, missing: 0 };
  const pairs = { equal: 0, known: 0 };
  let wrongGuesses = 0;
  tally.forEachClass(() => {
    const { size, nulls, most, equalPairs } = tally;
    if (most === 0) return;
    pairs.equal += equalPairs / (size - 1);
    pairs.known += ((size - nulls) * (size - nulls - 1)) / (size - 1);
    measures.trials += size - nulls;
    measures.violations += size - nulls - most;
    measures.missing += nulls;
    wrongGuesses += size - nulls - tally.counts[commonest]!;
  });
  const agreement = { underRule: pairs.known === 0 ? 0 : pairs.equal / pairs.known, byChance };
  // Goodman and Kruskal's lambda. Rare values that gather in some classes lift a rule, though they win no vote.
  const lambda = 1 - measures.violations / Math.max(1, wrongGuesses);
  const isBlind = isNearlyConstant(agreement) && Math.min(liftOf(agreement), lambda) < LEAST_LIFT;
  return { ...measures, ...agreement, isBlind };
}
