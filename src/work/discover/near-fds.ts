// The provider's side of cleaning: the rules that a near sample shows.
import { F2Error, invalidOption, printable, refused } from '../../core/errors.js';
import { type ColumnSet, has, only } from '../../core/fds/column-set.js';
import type { FunctionalDependency } from '../../core/fds/name-dependencies.js';
import { AGREEMENT, NearSample, type PairRange } from '../../core/fds/near/sample.js';
import { type Agreement, type Breaches, chanceRules, isBlind, strengthOf } from '../../core/fds/near/strength.js';
import type { Session } from '../../db/postgres/session.js';
import { displayName, type TableName } from '../../db/postgres/sql.js';
import { readNearSample } from '../../db/provider/near-sample.js';
import type { Repaired } from './suggest/outline.js';

export interface NearFd extends FunctionalDependency {
  /** From 0, no better than chance, to 1, exact in the sample. */
  strength: number;
}

export const DEFAULT_MIN_STRENGTH = 0.8;

export function parseMinStrength(value: unknown): number | undefined {
  if (value === undefined) return undefined;
  const strength = typeof value === 'string' && /^\d*\.?\d+$/.test(value) ? Number(value) : value;
  if (typeof strength === 'number' && strength > 0 && strength <= 1) return strength;
  const problem = printable(`min-strength cannot be ${JSON.stringify(value)}.`);
  throw invalidOption(problem, 'Give a number above 0 and at most 1, such as 0.8.');
}

/** A sample, with the names that its columns have now. */
export interface NamedSample {
  sample: NearSample;
  names: string[];
}

/** Its columns are by their places among those that are reported. */
export interface SampledRule extends Agreement, Breaches {
  lhs: number;
  strength: number;
  /** The share of random pairs that have no NULL on the left side. */
  reach: number;
}

/** A rule needs this many pairs in which its right side is not NULL. */
const LEAST_PAIRS = 20;
/** The sample says nothing of the rows whose left side is NULL, which an exact FD takes for one class. */
const LEAST_REACH = 0.8;
/** Tighter than the owner's: a chance rule is outvoted in cleaning, but in a schema it makes a table. */
const TOLERANCE = 1.5;

/** `stored` are the names of the table's columns, less f2-pg's own. */
export async function loadSample(session: Session, table: TableName, stored: string[]): Promise<NamedSample> {
  const remedy = 'Its owner stores one with f2-pg encrypt --near-fds.';
  const bytes = await readNearSample(session, table).catch((error: unknown) => {
    if (!(error instanceof F2Error && error.sqlState === '42501')) throw error;
    const problem = `This role may not read the near sample of ${displayName(table)}.`;
    throw refused('NO_NEAR_SAMPLE', problem, 'Grant it SELECT on the table _f2_manifest of that schema.');
  });
  if (!bytes) throw refused('NO_NEAR_SAMPLE', `${displayName(table)} has no near sample, which --near needs.`, remedy);
  const sample = NearSample.parse(bytes);
  if (sample?.places.every((place) => place < stored.length))
    return { sample, names: sample.places.map((place) => stored[place]!) };
  const problem = `The near sample of ${displayName(table)} is damaged, or was drawn by a later release.`;
  throw refused('NO_NEAR_SAMPLE', problem, remedy);
}

function countPairs(sample: NearSample, { first, end }: PairRange, column: number): { equal: number; known: number } {
  let [equal, known] = [0, 0];
  for (let pair = first; pair < end; pair++) {
    const agreement = sample.agreement(pair, column);
    if (agreement !== AGREEMENT.unknown) known++;
    if (agreement === AGREEMENT.equal) equal++;
  }
  return { equal, known };
}

/** The rules among the `reported` columns that reach `minStrength`. Every column determines the exact `constants`. */
export function sampledRules(
  { sample, names }: NamedSample,
  reported: string[],
  constants: ColumnSet,
  minStrength: number,
): SampledRule[] {
  const { first, end } = sample.randomPairs;
  const columns = reported.flatMap((name, index) => {
    const column = names.indexOf(name);
    if (column < 0) return [];
    const { equal, known } = countPairs(sample, sample.randomPairs, column);
    // A column that is nearly all NULL may have no random pair at all.
    return [{ index, column, byChance: equal / (known + 1), reach: known / (end - first) }];
  });
  const rules: SampledRule[] = [];
  for (const lhs of columns.filter(({ column }) => sample.hasPairs(column))) {
    for (const rhs of columns) {
      if (rhs === lhs || has(constants, rhs.index)) continue;
      const { equal, known } = countPairs(sample, sample.pairsOf(lhs.column), rhs.column);
      if (known < LEAST_PAIRS) continue;
      const agreement = { underRule: equal / known, byChance: rhs.byChance };
      const strength = Math.round(1000 * strengthOf(agreement)) / 1000;
      if (strength >= minStrength)
        rules.push({
          lhs: lhs.index,
          rhs: rhs.index,
          ...agreement,
          violations: known - equal,
          trials: known,
          strength,
          reach: lhs.reach,
        });
    }
  }
  return rules;
}

export function nameRules(rules: SampledRule[], names: string[]): NearFd[] {
  return rules.map(({ lhs, rhs, strength }) => ({ lhs: [names[lhs]!], rhs: names[rhs]!, strength }));
}

/** What would hold exactly, were the wrong cells repaired. */
export function onceRepaired(rules: SampledRule[], columnCount: number): Repaired {
  const byChance = chanceRules(rules, TOLERANCE);
  const repaired: Repaired = { constants: 0n, determined: new Array<ColumnSet>(columnCount).fill(0n) };
  for (const rule of rules) {
    if (isBlind(rule)) repaired.constants |= only(rule.rhs);
    else if (!byChance.has(rule) && rule.reach >= LEAST_REACH) repaired.determined[rule.lhs]! |= only(rule.rhs);
  }
  return repaired;
}
