import { countByCode } from '../../../core/attack/frequency-game.js';
import type { Agreement } from '../../../core/fds/near/strength.js';
import type { Lists } from '../../../core/rows/int-list.js';
import { type Codes, NULL_CODE, Tally } from './classes.js';

/** A rule, measured on all rows. Classes whose right side is all NULL count for nothing. */
export interface Measures extends Agreement {
  /** The rows of the other classes that have a value, and those of them whose value is not their class's commonest. */
  trials: number;
  violations: number;
  /** Their other rows, which are NULL. */
  missing: number;
}

export function agreementByChance({ codes, codeCount }: Codes): number {
  const counts = countByCode(codes, codeCount);
  const known = codes.length - counts[NULL_CODE]!;
  const equalPairs = counts.subarray(1).reduce((sum, count) => sum + count * (count - 1), 0);
  return known < 2 ? 1 : equalPairs / (known * (known - 1));
}

/** `underRule` weighs pairs as the near sample draws them, so that the provider's figure can be compared with it. */
export function measureRule(classes: Lists, rhs: Codes, byChance: number): Measures {
  const tally = new Tally(classes, rhs);
  const measures = { trials: 0, violations: 0, missing: 0 };
  const pairs = { equal: 0, known: 0 };
  tally.forEachClass(() => {
    const { size, nulls, most, equalPairs } = tally;
    if (most === 0) return;
    pairs.equal += equalPairs / (size - 1);
    pairs.known += ((size - nulls) * (size - nulls - 1)) / (size - 1);
    measures.trials += size - nulls;
    measures.violations += size - nulls - most;
    measures.missing += nulls;
  });
  return { ...measures, underRule: pairs.known === 0 ? 0 : pairs.equal / pairs.known, byChance };
}
