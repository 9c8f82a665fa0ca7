import { type ColumnSet, setOf } from './column-set.js';

function bitCount(word: number): number {
  word -= (word >>> 1) & 0x55555555;
  word = (word & 0x33333333) + ((word >>> 2) & 0x33333333);
  return Math.imul((word + (word >>> 4)) & 0x0f0f0f0f, 0x01010101) >>> 24;
}

/** The edges as `width` words each, and where each begins, the smallest first. */
function packEdges(edges: ColumnSet[], width: number): { words: Int32Array; offsets: Int32Array } {
  const words = new Int32Array(edges.length * width);
  const sizes = new Int32Array(edges.length);
  edges.forEach((set, edge) => {
    for (let at = edge * width; set !== 0n; at++, set >>= 32n) {
      words[at] = Number(BigInt.asIntN(32, set));
      sizes[edge]! += bitCount(words[at]!);
    }
  });
  const smallestFirst = [...edges.keys()].sort((a, b) => sizes[a]! - sizes[b]!);
  return { words, offsets: Int32Array.from(smallestFirst.map((edge) => edge * width)) };
}

/** How many unhit edges are examined for the one with the fewest choices. */
const EDGES_EXAMINED = 200;

/**
 * Every minimal set of at most `maxSize` columns that meets all edges: the MMCS algorithm of Murakami and Uno.
 * A chosen column must stay the only one to meet some edge, its *critical* edge.
 */
export function* minimalHittingSets(edges: ColumnSet[], columnCount: number, maxSize: number): Generator<ColumnSet> {
  const width = Math.ceil(columnCount / 32);
  const { words, offsets } = packEdges(edges, width);
  const allowed = new Int32Array(width).fill(-1);
  const chosen: number[] = [];
  /** By depth: the critical edges of each chosen column, then the unhit edges, with the ends of those lists. */
  const levels = [{ lists: offsets, ends: Int32Array.of(edges.length) }];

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

  /** Edges that share no allowed column need a column each, so enough of them show that `room` is too little. */
  function needsMoreThan(room: number, lists: Int32Array, first: number, end: number): boolean {
    const taken = new Int32Array(width);
    for (let at = first; at < Math.min(end, first + EDGES_EXAMINED) && room >= 0; at++) {
      const edge = lists[at]!;
      if (taken.some((bits, word) => bits & words[edge + word]!)) continue;
      for (let word = 0; word < width; word++) taken[word]! |= words[edge + word]! & allowed[word]!;
      room--;
    }
    return room < 0;
  }

  /** The columns to try next, which are withheld from deeper levels until each has had its turn. */
  function takeChoices(depth: number, firstUnhit: number): number[] {
    const { lists, ends } = levels[depth]!;
    const room = maxSize - depth;
    if (room > 1 && room < columnCount && needsMoreThan(room, lists, firstUnhit, ends[depth]!)) return [];
    const edge = tightestEdge(lists, firstUnhit, ends[depth]!);
    const choices: number[] = [];
    for (let word = 0; word < width; word++) {
      let bits = words[edge + word]! & allowed[word]!;
      // The last column must meet all that is left.
      if (room === 1)
        for (let at = firstUnhit; bits !== 0 && at < ends[depth]!; at++) bits &= words[lists[at]! + word]!;
      allowed[word]! &= ~bits;
      for (; bits !== 0; bits &= bits - 1) choices.push(32 * word + 31 - Math.clz32(bits & -bits));
    }
    return choices.reverse();
  }

  if (edges.length === 0) yield 0n;
  if (edges.length === 0 || maxSize === 0) return;
  // A stack of its own, since a set would pass through every level of nested generators.
  const untried = [takeChoices(0, 0)];
  while (untried.length > 0) {
    const depth = untried.length - 1;
    const tried = chosen.length > depth ? chosen.pop() : undefined;
    if (tried !== undefined) allowed[tried >> 5]! |= 1 << tried;
    const column = untried[depth]!.pop();
    if (column === undefined) {
      untried.pop();
      continue;
    }
    chosen.push(column);
    if (!extend(depth, column)) continue;
    const { ends } = levels[depth + 1]!;
    if (ends[depth] === ends[depth + 1]) yield setOf(chosen);
    else untried.push(takeChoices(depth + 1, ends[depth]!));
  }
}
