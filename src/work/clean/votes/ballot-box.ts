// The votes on one column. Under each rule, a class votes for its commonest value in all of its rows.
import { IntList, type Lists } from '../../../core/rows/int-list.js';
import { type Codes, NULL_CODE, Tally } from '../rules/classes.js';
import type { Rule } from '../rules/judge-rules.js';
import { isUnlikely } from './unlikely.js';

/** A vote for another value than the cell has. */
export interface Ballot {
  rule: Rule;
  likely: number;
  /** Two rows of the class that have that value, taken as if at random. */
  model: number;
  control: number;
  /** The class's rows that have that value, and all of its rows that have any. */
  support: number;
  rows: number;
  /** Whether the majority is too slight to repair by. It still counts against other values. */
  isWeak: boolean;
  /** Whether the counts would fit a true exception as well as a wrong cell. */
  isDoubtful: boolean;
  /** Whether the cell's own value is the majority of some other class, and so no mere typo. */
  isEstablished: boolean;
}

const [RULE, MODEL, CONTROL, SUPPORT, ROWS, FLAGS, BALLOT_WORDS] = [0, 1, 2, 3, 4, 5, 6];
const [WEAK, TOO_FREQUENT, ESTABLISHED] = [1, 2, 4];

/** If more than this share of a column would have to hold another row's value, they are taken for exceptions. */
const MOST_SWAPPED = 0.1;
/** A class with nothing but NULLs vouches for them, unless the rule leaves over this share unexplained elsewhere. */
const MOST_STRAY_NULLS = 0.2;

/** A number below `count` that looks random, and is the same on every run. It is MurmurHash3's finalizer. */
function scatter(seed: number, count: number): number {
  const once = Math.imul(seed ^ (seed >>> 16), 0x85ebca6b);
  const twice = Math.imul(once ^ (once >>> 13), 0xc2b2ae35);
  return ((twice ^ (twice >>> 16)) >>> 0) % count;
}

const hasMajority = ({ most, nextMost }: Tally): boolean => most >= 2 && most > nextMost;

export function weightOf({ rule, support, rows }: Pick<Ballot, 'rule' | 'support' | 'rows'>): number {
  return (rule.underRule * support) / rows;
}

/** What a rule's ballots, taken together, say of it. */
interface Voter {
  rule: Rule;
  doubtsNulls: boolean;
  doubtsValues: boolean;
  doubtsEstablished: boolean;
}

export class BallotBox {
  /** By row: the weight of the votes for the value that it has. */
  readonly confirmed: Float32Array;
  /** By ballot. */
  readonly rows = new IntList();
  private readonly words = new IntList();
  private readonly voters: Voter[] = [];
  /** Room for the rows of one class that have its commonest value. */
  private readonly majority: Int32Array;

  constructor(private readonly column: Codes) {
    this.confirmed = new Float32Array(column.codes.length);
    this.majority = new Int32Array(column.codes.length);
  }

  /** `classes` are those of the rule's left side. */
  collect(rule: Rule, classes: Lists): void {
    const tally = new Tally(classes, this.column);
    const established = new Uint8Array(this.column.codeCount);
    const first = this.rows.length;
    const blind = rule.isBlind;
    const missingShare = rule.missing / (rule.missing + rule.trials);
    tally.forEachClass(() => {
      if (hasMajority(tally)) {
        established[tally.commonest] = 1;
        this.voteInClass(rule, classes.items, tally, !blind, missingShare);
      } else if (tally.most === 0 && !blind && missingShare <= MOST_STRAY_NULLS)
        for (let at = tally.start; at < tally.end; at++) this.confirmed[classes.items[at]!]! += rule.underRule;
    });
    let [tooFrequent, swapped] = [0, 0];
    for (let ballot = first; ballot < this.rows.length; ballot++) {
      const code = this.column.codes[this.rows.items[ballot]!]!;
      const flagsAt = BALLOT_WORDS * ballot + FLAGS;
      if (code !== NULL_CODE && this.words.items[flagsAt]! & TOO_FREQUENT) tooFrequent++;
      if (established[code] === 0) continue;
      this.words.items[flagsAt]! |= ESTABLISHED;
      swapped++;
    }
    this.voters.push({
      rule,
      // A column that is mostly NULL is optional.
      doubtsNulls: blind || missingShare > 1 / 2,
      // Where most exceptions come in crowds, the rest are their tail.
      doubtsValues: blind || tooFrequent > rule.violations / 2,
      doubtsEstablished: swapped / rule.trials > MOST_SWAPPED * (1 - rule.byChance),
    });
  }

  ballot(index: number): Ballot {
    const { codes } = this.column;
    const word = (field: number): number => this.words.items[BALLOT_WORDS * index + field]!;
    const { rule, doubtsNulls, doubtsValues, doubtsEstablished } = this.voters[word(RULE)]!;
    const isEstablished = (word(FLAGS) & ESTABLISHED) !== 0;
    const isDoubted =
      codes[this.rows.items[index]!] === NULL_CODE ? doubtsNulls : doubtsValues || (isEstablished && doubtsEstablished);
    return {
      rule,
      likely: codes[word(MODEL)]!,
      model: word(MODEL),
      control: word(CONTROL),
      support: word(SUPPORT),
      rows: word(ROWS),
      isWeak: (word(FLAGS) & WEAK) !== 0,
      isDoubtful: isDoubted || (word(FLAGS) & TOO_FREQUENT) !== 0,
      isEstablished,
    };
  }

  private voteInClass(rule: Rule, items: Int32Array, tally: Tally, confirms: boolean, missingShare: number): void {
    const { start, end, size, values, counts, commonest, most } = tally;
    const known = size - tally.nulls;
    const weight = confirms ? weightOf({ rule, support: most, rows: known }) : 0;
    const { majority, confirmed } = this;
    for (let at = start, found = 0; at < end; at++) {
      if (values[at] !== commonest) continue;
      confirmed[items[at]!]! += weight;
      majority[found++] = items[at]!;
    }
    for (let at = start; at < end && most < size; at++) {
      const code = values[at]!;
      if (code === commonest) continue;
      const count = counts[code]!;
      const isWeak = 2 * most <= known || (code !== NULL_CODE && most < 2 * count);
      // One cell is given, so the question is how likely the others are.
      const isTooFrequent =
        code === NULL_CODE
          ? isUnlikely(count - 1, size - 1, missingShare)
          : isUnlikely(count - 1, known - 1, rule.violations / rule.trials);
      const model = scatter(2 * at, most);
      this.rows.push(items[at]!);
      const to = this.words.reserve(BALLOT_WORDS);
      const words = this.words.items;
      words[to + RULE] = this.voters.length;
      words[to + MODEL] = majority[model]!;
      words[to + CONTROL] = majority[(model + 1 + scatter(2 * at + 1, most - 1)) % most]!;
      words[to + SUPPORT] = most;
      words[to + ROWS] = known;
      words[to + FLAGS] = (isWeak ? WEAK : 0) | (isTooFrequent ? TOO_FREQUENT : 0);
    }
  }
}
