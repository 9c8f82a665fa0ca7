import { LIMITS } from '../../limits.js';
import { IntList } from '../../rows/int-list.js';
import {
  bitCount,
  type ColumnSet,
  columnsOf,
  firstColumns,
  fromWords,
  has,
  isSubset,
  toWords,
  widthFor,
} from '../column-set.js';
import type { Dependency } from '../profile.js';
import { allOf } from '../proving/all-of.js';
import { SetIndex } from '../set-index.js';
import { tooMany } from '../too-many.js';
import { choicesOf, Holding, leftSideCount } from './left-sides.js';
import { OpenItems } from './open-items.js';
import type { Refuter } from './refuters.js';

/** Each chosen set takes a pass over the open items, so they are listed only so many at a time. */
const MOST_OPEN = 20_000;

/**
 * Witness sets for the left sides of at most `bound` columns. For each such X and each target that X does not determine,
 * one of them holds X and lacks the target. Each is closed under all the table's FDs, so no FD of any length breaks.
 *
 * Left sides are taken by size. Whatever no set refutes yet either holds, or has counterexamples, of which the one that
 * refutes the most else is chosen.
 */
export class ShortCover {
  /** The longest left sides that are settled. */
  bound = -1;
  /** How many left sides were found to determine something that no part of them does. */
  holdingCount = 0;
  readonly sets: ColumnSet[] = [];
  private readonly words = new IntList();
  private readonly index: SetIndex;
  private readonly holding = new Holding();
  private readonly width: number;
  private readonly targets: ColumnSet;
  /** The columns that a minimal left side may have. */
  private columns: number[];

  /**
   * `order` has every column, and those on which few rows agree first: their left sides leave little choice, and their
   * sets serve the rest. `given` are sets that are known to be closed.
   */
  constructor(
    private readonly order: readonly number[],
    private readonly refuter: Refuter,
    given: Iterable<ColumnSet>,
    private readonly pause: () => Promise<void>,
  ) {
    this.columns = [...order];
    this.width = widthFor(order.length);
    this.targets = firstColumns(order.length + 1);
    this.index = new SetIndex(order.length);
    for (const set of given) this.choose(toWords(set, this.width));
  }

  /** How many left sides it takes to reach a bound. */
  workFor(bound: number): number {
    return leftSideCount(this.columns.length, bound);
  }

  async extendTo(bound: number): Promise<void> {
    while (this.bound < bound) {
      for (const items of this.openItems(this.bound + 1)) await this.settle(items);
      this.bound++;
    }
  }

  private *openItems(size: number): Generator<OpenItems> {
    const { width, index, holding } = this;
    const all = toWords(this.targets, width);
    const open = new Int32Array(width);
    const isOpenDespite = (block: number, holders: number): boolean => {
      const { items: sets } = this.words;
      for (; holders !== 0; holders &= holders - 1) {
        const at = width * (32 * block + 31 - Math.clz32(holders & -holders));
        for (let word = 0; word < width; word++) open[word]! &= sets[at + word]!;
      }
      return !isEmpty(open);
    };
    let items = new OpenItems(size, width);
    let listed = 0;
    for (const lhs of choicesOf(this.columns, size)) {
      open.set(all);
      for (const column of lhs) open[column >> 5]! &= ~(1 << column);
      holding.strike(lhs, open);
      if (!isEmpty(open)) index.forEachHoldingAll(lhs, isOpenDespite);
      if (!isEmpty(open)) items.add(lhs, open);
      if (++listed % MOST_OPEN > 0) continue;
      yield items;
      items = new OpenItems(size, width);
    }
    yield items;
  }

  private async settle(items: OpenItems): Promise<void> {
    let asked: Dependency[] = [];
    do {
      while (asked.length < this.refuter.concurrency && items.count > 0) asked.push(items.take());
      const answers = await allOf(asked.map((dependency) => this.refuter.refute(dependency)));
      asked.forEach((dependency, at) => {
        if (answers[at]!.length === 0) this.noteHolding(dependency);
        else this.refuteWith(answers[at]!, dependency, asked, items);
      });
      asked = asked.filter(({ targets }, at) => targets !== 0n && answers[at]!.length > 0);
      await this.pause();
    } while (asked.length + items.count > 0);
  }

  private refuteWith(candidates: Int32Array[], dependency: Dependency, asked: Dependency[], items: OpenItems): void {
    for (;;) {
      const open = toWords(dependency.targets, this.width);
      const refutedBy = (set: Int32Array): number =>
        open.reduce((sum, bits, word) => sum + bitCount(bits & ~set[word]!), 0);
      candidates = candidates.filter((set) => refutedBy(set) > 0);
      if (candidates.length === 0) return;
      const gains = items.gains(candidates).map((gain, at) => gain + refutedBy(candidates[at]!));
      const best = candidates[gains.indexOf(Math.max(...gains))]!;
      const set = this.choose(best);
      items.strike(best);
      for (const other of asked) if (isSubset(other.lhs, set)) other.targets &= set;
    }
  }

  private choose(words: Int32Array): ColumnSet {
    const set = fromWords(words);
    if (this.sets.push(set) > LIMITS.boundedSets) throw tooMany('witness sets', LIMITS.boundedSets);
    for (const word of words) this.words.push(word);
    this.index.add(columnsOf(set));
    return set;
  }

  private noteHolding({ lhs, targets }: Dependency): void {
    const columns = this.columns.filter((column) => has(lhs, column));
    this.holding.add(columns, toWords(targets, this.width));
    this.holdingCount++;
    // Neither a constant nor a key is part of a longer minimal left side.
    const spent = lhs === 0n ? targets : columns.length === 1 && has(targets, this.order.length) ? lhs : 0n;
    if (spent !== 0n) this.columns = this.columns.filter((column) => !has(spent, column));
  }
}

function isEmpty(words: Int32Array): boolean {
  for (let word = 0; word < words.length; word++) if (words[word] !== 0) return false;
  return true;
}

/** Those of `sets` that are closed in the refuter's table: some rows agree on each, and it determines nothing else. */
export async function closedSets(
  sets: ColumnSet[],
  columnCount: number,
  refuter: Refuter,
  pause: () => Promise<void>,
): Promise<ColumnSet[]> {
  const isClosed = async (lhs: ColumnSet): Promise<boolean> => {
    for (let targets = firstColumns(columnCount + 1) & ~lhs; targets !== 0n;) {
      const found = await refuter.refute({ lhs, targets });
      if (found.length === 0) return false;
      for (const words of found) targets &= fromWords(words);
    }
    return true;
  };
  const closed: ColumnSet[] = [];
  for (let first = 0; first < sets.length; first += refuter.concurrency) {
    const batch = sets.slice(first, first + refuter.concurrency);
    const verdicts = await allOf(batch.map(isClosed));
    closed.push(...batch.filter((_, at) => verdicts[at]));
    await pause();
  }
  return closed;
}
