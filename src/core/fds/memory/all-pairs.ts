import { listAt, listCount, countUpTo } from '../../rows/int-list.js';
import { only, widthFor, setOf, columnsOf } from '../column-set.js';
import { Profile } from '../profile.js';
import { type CodedTable, withRowOrder } from './coded-table.js';
import { LargestSets } from './largest-sets.js';
import { Partitioner, agreeingPairs } from './partition.js';

// A wide table's FDs may be millions, each with a proof to find. If its rows are few enough, it is quicker to compare
// every pair of them, at a few nanoseconds each.

/** Rows that are alike give the same agree sets, which are then still in the processor's cache. */
function alikeTogether({ rowCount, columns }: CodedTable, likeliestFirst: number[]): CodedTable {
  const order = countUpTo(rowCount).sort((a, b) => {
    for (const column of likeliestFirst) {
      const { codes } = columns[column]!;
      if (codes[a] !== codes[b]) return codes[a]! - codes[b]!;
    }
    return 0;
  });
  return withRowOrder({ rowCount, columns }, order);
}

/** Most agreement is on a column's commonest value, which one AND settles for 32 columns. The other classes are linked lists. */
function layOut(table: CodedTable, width: number): { common: Int32Array; earlier: Int32Array[] } {
  const partitioner = new Partitioner(table);
  const common = new Int32Array(table.rowCount * width);
  const earlier = table.columns.map((_, column) => {
    const partition = partitioner.partition(only(column));
    const classes = Array.from({ length: listCount(partition) }, (_, index) => listAt(partition, index));
    const commonest = classes.reduce((best, rows) => (rows.length > best.length ? rows : best), new Int32Array());
    for (const row of commonest) common[row * width + (column >> 5)]! |= 1 << column;
    const before = new Int32Array(table.rowCount).fill(-1);
    for (const rows of classes)
      for (let at = 1; rows !== commonest && at < rows.length; at++) before[rows[at]!] = rows[at - 1]!;
    return before;
  });
  return { common, earlier };
}

function compareWithEarlier(
  row: number,
  { common, earlier }: ReturnType<typeof layOut>,
  width: number,
  sets: Int32Array,
): void {
  for (let word = 0; word < width; word++) {
    const own = common[row * width + word]!;
    for (let at = word; at < row * width; at += width) sets[at] = common[at]! & own;
  }
  for (let column = 0; column < earlier.length; column++) {
    const before = earlier[column]!;
    const [word, bit] = [column >> 5, 1 << column];
    for (let other = before[row]!; other >= 0; other = before[other]!) sets[other * width + word]! |= bit;
  }
}

/** Has the profile learn the largest agree sets of all pairs of rows. Returns whether there was room for all. */
export async function learnAllPairs(table: CodedTable, profile: Profile, pause: () => Promise<void>): Promise<boolean> {
  const width = widthFor(table.columns.length);
  const pairs = agreeingPairs(table);
  const half = (table.rowCount * table.rowCount) / 4;
  // The columns whose agreement is hardest to foretell come first, since those share the slots.
  const order = [...pairs.keys()].sort((a, b) => Math.abs(pairs[a]! - half) - Math.abs(pairs[b]! - half));
  const likeliestFirst = [...order.keys()].sort((a, b) => pairs[order[b]!]! - pairs[order[a]!]!);
  const columns = order.map((column) => table.columns[column]!);
  const layout = layOut(alikeTogether({ ...table, columns }, likeliestFirst), width);
  const largest = new LargestSets(width);
  const sets = new Int32Array(table.rowCount * width);
  for (let row = 1; row < table.rowCount; row++) {
    compareWithEarlier(row, layout, width, sets);
    largest.addAll(sets, row);
    if (row % 64 === 0) await pause();
  }

  let learnt = 0;
  for (const set of largest.candidates(likeliestFirst)) {
    profile.learn(setOf(columnsOf(set).map((column) => order[column]!)));
    if (++learnt % 1024 === 0) await pause();
  }

  return largest.floor === 0;
}
