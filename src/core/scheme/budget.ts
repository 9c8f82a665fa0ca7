import type { LengthClass } from '../format/cipher/padding.js';
import { type ColumnSet, has } from '../fds/column-set.js';
import { listAt, listCount } from '../rows/int-list.js';
import { classSize, type MasClasses, type TableClasses } from './classes.js';
import { Carriers } from './conflicts.js';
import { SingleCells } from './fill.js';
import { groupClasses } from './group.js';
import { budgetFor, crowdFor, type SchemeSettings } from './settings.js';
import { bestSplit, type Split } from './split.js';
import type { ValueCounts } from './value-counts.js';
import { pairsPerWitness } from './witnesses.js';

export interface SchemeInput {
  rowCount: number;
  constants: ColumnSet;
  witnessSets: ColumnSet[];
  classes: TableClasses;
  /** By column. */
  valueCounts: ValueCounts[];
  /** By column. */
  padding: LengthClass[][];
}

export interface Group {
  of: MasClasses;
  classes: number[];
  realRows: number;
  split: Split;
}

/** What to keep and add. */
export interface Selection {
  groups: Group[];
  considered: number;
  /** The witness sets that no kept group shows. */
  unshown: ColumnSet[];
  pairs: number;
  filler: number;
  addedRows: number;
}

/** Witness pairs are set aside before any group is kept, while they take no more of the budget than this. */
const WITNESS_SHARE = 0.1;

function cheapestFirst({ classes, padding }: SchemeInput, { split: factor, alpha }: SchemeSettings): Group[] {
  if (factor === 'all') return [];
  const groups = classes.byMas.flatMap((of) => {
    const lists = groupClasses(of, crowdFor(1, alpha), padding);
    return Array.from({ length: listCount(lists) }, (_, index): Group => {
      const members = Array.from(listAt(lists, index));
      const sizes = members.map((classIndex) => classSize(of, classIndex));
      const realRows = sizes.reduce((sum, size) => sum + size, 0);
      return { of, classes: members, realRows, split: bestSplit(sizes, factor, alpha) };
    });
  });
  return groups.sort((a, b) => a.split.addedRows / a.realRows - b.split.addedRows / b.realRows);
}

function forEachMember({ of, classes }: Group, visit: (member: number, classIndex: number) => void): void {
  const { starts, items } = of.members;
  for (const index of classes) for (let at = starts[index]!; at < starts[index + 1]!; at++) visit(items[at]!, index);
}

function keepWhileRoom(groups: Group[], memberCount: number, room: number): Group[] {
  const carriers = new Carriers(memberCount);
  return groups.filter((group) => {
    let cost = group.split.addedRows;
    if (cost <= room) forEachMember(group, (member) => (cost += +carriers.conflicts(member)));
    if (cost > room) return false;
    forEachMember(group, (member) => carriers.carry(member));
    room -= cost;
    return true;
  });
}

/** Steps 3 to 5, counted but not laid out. */
function cost(input: SchemeInput, groups: Group[], pairs: number, alpha: number): Omit<Selection, 'considered'> {
  const carriers = new Carriers(input.classes.memberRows.length);
  const singles = new Map<number, SingleCells>();
  const singlesOf = (column: number): SingleCells =>
    singles.get(column) ??
    singles.set(column, new SingleCells(input.valueCounts[column]!, input.rowCount)).get(column)!;

  let addedRows = 0;
  for (const group of groups) {
    const { of, split, realRows } = group;
    const columns = of.columns.map(singlesOf);
    for (const column of columns) column.repeat(realRows + split.addedRows);
    addedRows += split.addedRows;
    forEachMember(group, (member, index) => {
      if (!carriers.carry(member)) addedRows++;
      else columns.forEach((column, at) => column.take(of.valueHashes[index * columns.length + at]!, 1));
    });
  }

  const shown = new Set(groups.map(({ of }) => of.mas));
  const unshown = input.witnessSets.filter((set) => !shown.has(set));
  addedRows += 2 * pairs * unshown.length;
  let filler = 0;
  for (const [index, column] of singles) {
    column.repeat(2 * pairs * unshown.filter((set) => has(set, index)).length);
    filler = Math.max(filler, column.fillerNeeded(addedRows, alpha));
  }
  return { groups, unshown, pairs, filler, addedRows: addedRows + filler };
}

/** Keeps groups, cheapest per row first, while all added rows fit the budget. */
export function select(input: SchemeInput, settings: SchemeSettings): Selection {
  const { alpha } = settings;
  const budget = budgetFor(settings, input.rowCount);
  const pairs = pairsPerWitness(input.witnessSets.length, WITNESS_SHARE * budget, alpha);
  const room = Math.max(0, budget - 2 * pairs * input.witnessSets.length);
  const candidates = cheapestFirst(input, settings);
  const affordable = keepWhileRoom(candidates, input.classes.memberRows.length, room);

  const keeping = (count: number): Selection => ({
    ...cost(input, affordable.slice(0, count), pairs, alpha),
    considered: candidates.length,
  });
  const fits = ({ addedRows, unshown }: Selection): boolean => addedRows - 2 * pairs * unshown.length <= room;
  let best = keeping(affordable.length);
  if (!fits(best)) {
    // The filler is known only once the groups are. Keeping none needs none, so some shorter list fits,
    // and one within 1% of the longest will do.
    best = keeping(0);
    for (let tooMany = affordable.length; tooMany - best.groups.length > Math.max(1, tooMany >> 7);) {
      const trial = keeping((best.groups.length + tooMany) >> 1);
      if (fits(trial)) best = trial;
      else tooMany = trial.groups.length;
    }
  }

  // More pairs only add fake cells, so the filler still suffices.
  const otherRows = best.addedRows - 2 * pairs * best.unshown.length;
  const morePairs = pairsPerWitness(best.unshown.length, budget - otherRows, alpha);
  return { ...best, pairs: morePairs, addedRows: otherRows + 2 * morePairs * best.unshown.length };
}
