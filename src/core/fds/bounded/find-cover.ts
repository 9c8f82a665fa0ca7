import { type ColumnSet, mapKey } from '../column-set.js';
import type { CodedTable } from '../memory/coded-table.js';
import { agreeingPairs } from '../memory/partition.js';
import { Profile } from '../profile.js';
import { type Refuter, HeldRefuter } from './refuters.js';
import { closedSets, ShortCover } from './short-cover.js';

/** A table, as the search for its cover sees it. */
export interface CoverSearch {
  sample: CodedTable;
  /** Lets `work` question all rows, about `questions` times. Absent if the sample has them all. */
  withAllRows?: <T>(questions: number, work: (refuter: Refuter) => Promise<T>) => Promise<T>;
  pause: () => Promise<void>;
}

/** What a bound may cost when it is left to f2-pg. */
export interface Allowance {
  witnessSets: number;
  rowCount: number;
}

/** A bound past the least is cheap while it has few left sides, and few of them need a pass over all rows. */
const CHEAP = { leftSides: 200_000, rowsPassed: 50_000_000 };

/** The bound that `auto` keeps whatever it costs. */
export function leastBound(columnCount: number): number {
  return columnCount <= 100 ? 3 : columnCount <= 450 ? 2 : 1;
}

/** A held table's first rows serve as its sample. */
const HELD_SAMPLE_ROWS = 10_000;

export function heldSearch(table: CodedTable, pause: () => Promise<void>): CoverSearch {
  if (table.rowCount <= HELD_SAMPLE_ROWS) return { sample: table, pause };
  return {
    sample: { ...table, rowCount: HELD_SAMPLE_ROWS },
    withAllRows: (_, work) => work(new HeldRefuter(table)),
    pause,
  };
}

function rarestAgreementFirst(sample: CodedTable): number[] {
  const pairs = agreeingPairs(sample);
  return [...pairs.keys()].sort((a, b) => pairs[a]! - pairs[b]!);
}

/** The sample's sets hold for all rows, so only what the sample could not refute is put to those. */
async function completed(search: CoverSearch, cover: Settled, doubtful: ColumnSet[] = []): Promise<Profile> {
  const { sample, withAllRows, pause } = search;
  const columnCount = sample.columns.length;
  const complete = async (refuter: Refuter): Promise<ColumnSet[]> => {
    const given = [...cover.sets, ...(await closedSets(doubtful, columnCount, refuter, pause))];
    const whole = new ShortCover(rarestAgreementFirst(sample), refuter, given, pause);
    await whole.extendTo(cover.bound);
    return whole.sets;
  };
  const questions = cover.holdingCount + doubtful.length;
  const sets = withAllRows && questions > 0 ? await withAllRows(questions, complete) : cover.sets;
  return new Profile(columnCount, sets, cover.bound);
}

type Settled = Pick<ShortCover, 'sets' | 'bound' | 'holdingCount'>;

/** The profile for left sides of at most `bound` columns. Those of the sets of `earlier` that still hold are kept. */
export async function findCover(search: CoverSearch, bound: number, earlier: ColumnSet[] = []): Promise<Profile> {
  const { sample, pause } = search;
  const refuter = new HeldRefuter(sample);
  const kept = await closedSets(earlier, sample.columns.length, refuter, pause);
  const isKept = new Set(kept.map(mapKey));
  const doubtful = earlier.filter((set) => !isKept.has(mapKey(set)));
  // The doubtful sets are given too, or the sample would offer others in place of those that turn out to hold.
  const cover = new ShortCover(rarestAgreementFirst(sample), refuter, search.withAllRows ? earlier : kept, pause);
  await cover.extendTo(bound);
  const sets = search.withAllRows ? [...kept, ...cover.sets.slice(earlier.length)] : cover.sets;
  return completed(search, { sets, bound, holdingCount: cover.holdingCount }, doubtful);
}

/** The profile under the largest bound that is cheap, as far as the sample shows. */
export async function findCheapCover(search: CoverSearch, allowance: Allowance): Promise<Profile> {
  const { sample, withAllRows, pause } = search;
  const columnCount = sample.columns.length;
  const cover = new ShortCover(rarestAgreementFirst(sample), new HeldRefuter(sample), [], pause);
  const settle = async (bound: number): Promise<Settled> => {
    await cover.extendTo(bound);
    return { sets: [...cover.sets], bound, holdingCount: cover.holdingCount };
  };
  const isCheap = ({ sets, holdingCount }: Settled): boolean =>
    sets.length <= allowance.witnessSets && (!withAllRows || holdingCount * allowance.rowCount <= CHEAP.rowsPassed);
  let chosen = await settle(leastBound(columnCount));
  while (isCheap(chosen) && chosen.bound + 1 < columnCount && cover.workFor(chosen.bound + 1) <= CHEAP.leftSides) {
    const longer = await settle(chosen.bound + 1);
    if (!isCheap(longer)) break;
    chosen = longer;
  }
  return completed(search, chosen);
}
