import { bitCount, type ColumnSet, fromWords } from './column-set.js';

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
  const chosenWords = new Int32Array(width);
  /**
   * By depth: the edges that are unhit, and for each chosen column where its first critical edge is, among the edges
   * that were unhit when it was chosen. One such edge is all that it takes, so the others are never looked at.
   */
  const levels = [{ unhit: offsets, count: edges.length, critical: new Int32Array() }];

  function tightestEdge(unhit: Int32Array, count: number): number {
    let best = 0;
    let fewest = Infinity;
    for (let at = 0; at < Math.min(count, EDGES_EXAMINED) && fewest > 1; at++) {
      let choices = 0;
      for (let word = 0; word < width; word++) choices += bitCount(words[unhit[at]! + word]! & allowed[word]!);
      if (choices < fewest) [best, fewest] = [unhit[at]!, choices];
    }
    return best;
  }

  /** The first edge from `at` on that no chosen column meets but the one chosen at `depth`; -1 if there is none. */
  function nextCritical(depth: number, at: number): number {
    const { unhit, count } = levels[depth]!;
    const column = chosen[depth]!;
    const own = column >> 5;
    const bit = 1 << column;
    for (; at < count; at++) {
      const edge = unhit[at]!;
      if ((words[edge + own]! & chosenWords[own]!) !== bit) continue;
      let word = 0;
      while (word < width && (word === own || (words[edge + word]! & chosenWords[word]!) === 0)) word++;
      if (word === width) return at;
    }
    return -1;
  }

  /** Fills the next level for one more column, unless that would make an earlier one redundant. */
  function extend(depth: number, column: number): boolean {
    const { unhit, count, critical } = levels[depth]!;
    const next = (levels[depth + 1] ??= {
      unhit: new Int32Array(edges.length),
      count: 0,
      critical: new Int32Array(depth + 1),
    });
    // The later a column was chosen, the fewer edges it has, and the sooner it fails.
    for (let earlier = depth; earlier >= 0; earlier--)
      if ((next.critical[earlier] = nextCritical(earlier, earlier === depth ? 0 : critical[earlier]!)) < 0)
        return false;
    const [word, left] = [column >> 5, next.unhit];
    let filled = 0;
    for (let at = 0; at < count; at++) {
      const edge = unhit[at]!;
      left[filled] = edge;
      filled += ~(words[edge + word]! >>> column) & 1;
    }
    next.count = filled;
    return true;
  }

  /** Edges that share no allowed column need a column each, so enough of them show that `room` is too little. */
  function needsMoreThan(room: number, unhit: Int32Array, count: number): boolean {
    const taken = new Int32Array(width);
    for (let at = 0; at < Math.min(count, EDGES_EXAMINED) && room >= 0; at++) {
      const edge = unhit[at]!;
      if (taken.some((bits, word) => bits & words[edge + word]!)) continue;
      for (let word = 0; word < width; word++) taken[word]! |= words[edge + word]! & allowed[word]!;
      room--;
    }
    return room < 0;
  }

  /** The columns to try next, which are withheld from deeper levels until each has had its turn. */
  function takeChoices(depth: number): number[] {
    const { unhit, count } = levels[depth]!;
    const room = maxSize - depth;
    if (room > 1 && room < columnCount && needsMoreThan(room, unhit, count)) return [];
    const edge = tightestEdge(unhit, count);
    const choices: number[] = [];
    for (let word = 0; word < width; word++) {
      let bits = words[edge + word]! & allowed[word]!;
      // The last column must meet all that is left.
      if (room === 1) for (let at = 0; bits !== 0 && at < count; at++) bits &= words[unhit[at]! + word]!;
      allowed[word]! &= ~bits;
      for (; bits !== 0; bits &= bits - 1) choices.push(32 * word + 31 - Math.clz32(bits & -bits));
    }
    return choices.reverse();
  }

  if (edges.length === 0) yield 0n;
  if (edges.length === 0 || maxSize === 0) return;
  // A stack of its own, since a set would pass through every level of nested generators.
  const untried = [takeChoices(0)];
  while (untried.length > 0) {
    const depth = untried.length - 1;
    const tried = chosen.length > depth ? chosen.pop() : undefined;
    if (tried !== undefined) {
      allowed[tried >> 5]! |= 1 << tried;
      chosenWords[tried >> 5]! ^= 1 << tried;
    }
    const column = untried[depth]!.pop();
    if (column === undefined) {
      untried.pop();
      continue;
    }
    chosen.push(column);
    chosenWords[column >> 5]! ^= 1 << column;
    if (!extend(depth, column)) continue;
    if (levels[depth + 1]!.count === 0) yield fromWords(chosenWords);
    else untried.push(takeChoices(depth + 1));
  }
}
