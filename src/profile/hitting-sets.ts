import { type ColumnSet, columnsOf, setOf } from './column-set.js';

function bitCount(word: number): number {
  word -= (word >>> 1) & 0x55555555;
  word = (word & 0x33333333) + ((word >>> 2) & 0x33333333);
  return Math.imul((word + (word >>> 4)) & 0x0f0f0f0f, 0x01010101) >>> 24;
}

/** How many unhit edges are examined for the one with the fewest choices. */
const EDGES_EXAMINED = 200;

/**
 * Calls `onSet` with every minimal set that meets all edges: the MMCS algorithm of Murakami and Uno.
 * A chosen column must stay the only one to meet some edge, its *critical* edge.
 */
export function forEachMinimalHittingSet(
  edges: ColumnSet[],
  columnCount: number,
  onSet: (set: ColumnSet) => void,
): void {
  const width = Math.ceil(columnCount / 32);
  const words = new Int32Array(edges.length * width);
  const listed = edges.map(columnsOf).sort((a, b) => a.length - b.length);
  listed.forEach((columns, edge) => {
    for (const column of columns) words[edge * width + (column >> 5)]! |= 1 << column;
  });
  const allowed = new Int32Array(width).fill(-1);
  const chosen: number[] = [];
  /** By depth: the critical edges of each chosen column, then the unhit edges, with the ends of those lists. */
  const levels = [{ lists: Int32Array.from(edges, (_, edge) => edge * width), ends: Int32Array.of(edges.length) }];

  function tightestEdge(lists: Int32Array, first: number, end: number): number {
    let best = 0;
    let fewest = Infinity;
    for (let at = first; at < Math.min(end, first + EDGES_EXAMINED) && fewest > 1; at++) {
      let choices = 0;
      for (let word = 0; word < width; word++) choices += bitCount(words[lists[at]! + word]! & allowed[word]!);
      if (choices < fewest) [best, fewest] = [lists[at]!, choices];
    }
    return best;
  }

  /** Fills the next level for one more column, unless that would make an earlier one redundant. */
  function extend(depth: number, column: number): boolean {
    const { lists, ends } = levels[depth]!;
    const next = (levels[depth + 1] ??= { lists: new Int32Array(edges.length), ends: new Int32Array(depth + 2) });
    const word = column >> 5;
    const bit = 1 << column;
    let at = 0;
    let filled = 0;
    for (let list = 0; list < depth; list++) {
      const before = filled;
      for (; at < ends[list]!; at++) if (!(words[lists[at]! + word]! & bit)) next.lists[filled++] = lists[at]!;
      if (filled === before) return false;
      next.ends[list] = filled;
    }
    const end = ends[depth]!;
    for (let edge = at; edge < end; edge++) if (words[lists[edge]! + word]! & bit) next.lists[filled++] = lists[edge]!;
    next.ends[depth] = filled;
    for (let edge = at; edge < end; edge++)
      if (!(words[lists[edge]! + word]! & bit)) next.lists[filled++] = lists[edge]!;
    next.ends[depth + 1] = filled;
    return true;
  }

  function search(depth: number): void {
    const { lists, ends } = levels[depth]!;
    const firstUnhit = depth === 0 ? 0 : ends[depth - 1]!;
    if (firstUnhit === ends[depth]) {
      onSet(setOf(chosen));
      return;
    }
    const edge = tightestEdge(lists, firstUnhit, ends[depth]!);
    const choices: number[] = [];
    for (let word = 0; word < width; word++) {
      for (let bits = words[edge + word]! & allowed[word]!; bits !== 0; bits &= bits - 1) {
        choices.push(32 * word + 31 - Math.clz32(bits & -bits));
      }
      allowed[word]! &= ~words[edge + word]!;
    }
    for (const column of choices) {
      if (extend(depth, column)) {
        chosen.push(column);
        search(depth + 1);
        chosen.pop();
      }
      allowed[column >> 5]! |= 1 << column;
    }
  }

  search(0);
}
