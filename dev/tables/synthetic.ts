import type { GeneratedTable } from './load.js';
import { Random } from './random.js';

/**
 * Two MASs that overlap, {a, b, c} and {c, d, e, f, g}, with about one class for every four rows. Each value of `c` is
 * a grid: its lines are classes of the first MAS and its columns classes of the second, so every row is in both.
 */
export const synthetic: GeneratedTable = {
  columns: 'a integer, b text, c integer, d integer, e text, f bigint, g text',
  *rows(count) {
    const random = new Random(1);
    for (let grid = 0, line = 0, firstColumn = 0, made = 0; made < count; grid++) {
      const width = random.between(4, 12);
      for (let lines = random.between(4, 12); lines > 0; lines--, line++) {
        for (let column = firstColumn; column < firstColumn + width && made < count; column++, made++) {
          yield [line, `b-${line}`, grid, column, `e-${column}`, 7919 * column, `g-${column.toString(36)}`];
        }
      }
      firstColumn += width;
    }
  },
};
