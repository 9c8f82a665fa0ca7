import { Random } from '../dev/tables/random.js';
import { countUpTo, listAt, listCount } from '../src/core/rows/int-list.js';
import { classSize, type MasClasses } from '../src/core/scheme/classes.js';
import { groupClasses } from '../src/core/scheme/group.js';
import { bestSplit } from '../src/core/scheme/split.js';
import { timed } from './measure.js';
import { printTable } from './print.js';

const ALPHA = 0.2;

/** How many values each of a MAS's four columns has. */
const SHAPES = {
  'no collisions': [2 ** 30, 2 ** 30, 2 ** 30, 2 ** 30],
  'heavy collisions': [2, 3, 10, 2 ** 30],
};

function classesOf(count: number, valueCounts: number[]): MasClasses {
  const random = new Random(1);
  const starts = new Int32Array(count + 1);
  for (let index = 0; index < count; index++) starts[index + 1] = starts[index]! + random.between(2, 12);
  const valueHashes = new Int32Array(4 * count).map((_, cell) => random.between(1, valueCounts[cell % 4]!));
  return {
    mas: 15n,
    columns: [0, 1, 2, 3],
    members: { starts, items: countUpTo(starts[count]!) },
    valueHashes,
    valuesOf: () => [],
  };
}

/** Step 2 by itself: grouping, and each group's split point. */
export async function benchGrouping(): Promise<void> {
  const counts = [250_000, 500_000, 1_000_000];
  const rows = [];
  for (const [shape, valueCounts] of Object.entries(SHAPES)) {
    const row = [shape];
    for (const count of counts) {
      const classes = classesOf(count, valueCounts);
      const { seconds } = await timed(() => {
        const groups = groupClasses(classes, 1 / ALPHA);
        for (let group = 0; group < listCount(groups); group++) {
          bestSplit(
            Array.from(listAt(groups, group), (index) => classSize(classes, index)),
            2,
            ALPHA,
          );
        }
      });
      row.push(`${seconds.toFixed(2)} s`);
    }
    rows.push(row);
  }
  printTable('Grouping', ['classes', ...counts.map((count) => count.toLocaleString('en-US'))], rows);
}
