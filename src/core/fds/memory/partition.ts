import { countUpTo, type Lists } from '../../rows/int-list.js';
import { type ColumnSet, columnsOf, only } from '../column-set.js';
import type { CodedColumn, CodedTable } from './coded-table.js';

/** The classes of two or more rows that agree on some columns. */
export type Partition = Lists;

export function pairCount({ starts }: Partition): number {
  let pairs = 0;
  for (let index = 1; index < starts.length; index++) {
    const size = starts[index]! - starts[index - 1]!;
    pairs += (size * (size - 1)) / 2;
  }
  return pairs;
}

type Codes = Int32Array | Uint16Array | Uint8Array;

/** The same codes in fewer bytes, so that more of them stay in the cache. */
function narrowed({ codes, hashes, codeCount }: CodedColumn): Codes {
  const hasLoneCodes = codeCount > hashes.length;
  if (hasLoneCodes || codeCount > 2 ** 16) return codes;
  return codeCount > 2 ** 8 ? new Uint16Array(codes) : new Uint8Array(codes);
}

/** In a large table each read misses the cache. A loop of nothing else lets the processor overlap the misses. */
function fetchCodes(codes: Codes, rows: Int32Array, own: Int32Array): void {
  for (let at = 0; at < rows.length; at++) own[at] = codes[rows[at]!]!;
}

/** `own` has the code of each of the partition's rows. */
function splitClasses({ starts: bounds, items: rows }: Partition, own: Int32Array, tally: Int32Array): Partition {
  const starts = new Int32Array(2 + (rows.length >> 1));
  const items = new Int32Array(rows.length);
  let classes = 0;
  let filled = 0;
  for (let index = 1; index < bounds.length; index++) {
    const first = bounds[index - 1]!;
    const end = bounds[index]!;
    if (end - first === 2) {
      // The commonest case, with no branch to guess: the pair is written, and then kept or not.
      const isKept = +(own[first] === own[first + 1]);
      starts[classes] = filled;
      items[filled] = rows[first]!;
      items[filled + 1] = rows[first + 1]!;
      classes += isKept;
      filled += 2 * isKept;
      continue;
    }
    let repeats = 0;
    for (let at = first; at < end; at++) if (own[at]! >= 0) repeats |= tally[own[at]!]!++;
    for (let at = first; repeats > 0 && at < end; at++) {
      const code = own[at]!;
      if (code < 0) continue;
      const count = tally[code]!;
      if (count === 1) continue;
      // A class's first row claims its room. From then on the tally holds the next free place, inverted.
      const place = count > 0 ? filled : ~count;
      if (count > 0) {
        starts[classes++] = filled;
        filled += count;
      }
      items[place] = rows[at]!;
      tally[code] = ~(place + 1);
    }
    for (let at = first; at < end; at++) if (own[at]! >= 0) tally[own[at]!] = 0;
  }
  starts[classes] = filled;
  return { starts: starts.slice(0, classes + 1), items: items.subarray(0, filled) };
}

/** Computes a table's partitions, reusing the work for the columns that a set shares with the one before. */
export class Partitioner {
  /** Each column's place when those with more values come first, which shrinks partitions soonest. */
  private readonly rank: number[] = [];
  private readonly path: number[] = [];
  private readonly alongPath: Partition[];
  /** The first steps of a path are the dearest, so they are kept: by their columns, joined. */
  private readonly kept = new Map<string, Partition>();
  /** Second steps are many, so together they may hold no more rows than the table has. */
  private roomToKeep: number;
  /** By code; all zero between calls. */
  private readonly tally: Int32Array;
  /** Room for the codes of a partition's rows. */
  private readonly own: Int32Array;

  private readonly narrow: (Codes | undefined)[] = [];

  constructor(private readonly table: CodedTable) {
    const { rowCount, columns } = table;
    const byValues = [...columns.keys()].sort((a, b) => columns[b]!.codeCount - columns[a]!.codeCount);
    byValues.forEach((column, place) => (this.rank[column] = place));
    this.tally = new Int32Array(Math.max(0, ...columns.map(({ hashes }) => hashes.length)));
    this.own = new Int32Array(rowCount);
    this.roomToKeep = rowCount;
    const items = countUpTo(rowCount < 2 ? 0 : rowCount);
    this.alongPath = [{ starts: rowCount < 2 ? Int32Array.of(0) : Int32Array.of(0, rowCount), items }];
  }

  /** Sorts items so that asking for their sets in turn reuses the most. */
  inBestOrder<T>(items: T[], setOf: (item: T) => ColumnSet): T[] {
    const keyOf = (item: T): string =>
      String.fromCharCode(...this.pathTo(setOf(item)).map((column) => this.rank[column]!));
    const keyed = items.map((item) => ({ item, key: keyOf(item) }));
    return keyed.sort((a, b) => (a.key < b.key ? -1 : 1)).map(({ item }) => item);
  }

  partition(set: ColumnSet): Partition {
    const path = this.pathTo(set);
    let shared = 0;
    while (shared < path.length && path[shared] === this.path[shared]) shared++;
    if (shared < path.length) {
      this.path.length = shared;
      this.alongPath.length = shared + 1;
    }
    for (const column of path.slice(shared)) {
      this.path.push(column);
      this.alongPath.push(this.lastStep());
    }
    return this.alongPath[path.length]!;
  }

  private lastStep(): Partition {
    const { path } = this;
    const [coarse, column] = [this.alongPath.at(-1)!, path.at(-1)!];
    if (path.length > 2) return this.refine(coarse, column);
    const name = path.join();
    const known = this.kept.get(name);
    if (known) return known;
    const partition = this.refine(coarse, column);
    if (path.length === 1) this.kept.set(name, partition);
    else if (partition.items.length <= this.roomToKeep) {
      this.kept.set(name, { starts: partition.starts, items: partition.items.slice() });
      this.roomToKeep -= partition.items.length;
    }
    return partition;
  }

  private pathTo(set: ColumnSet): number[] {
    return columnsOf(set).sort((a, b) => this.rank[a]! - this.rank[b]!);
  }

  private refine(coarse: Partition, column: number): Partition {
    const { codes, codeCount } = this.table.columns[column]!;
    if (codeCount === 1 || coarse.items.length === 0) return coarse;
    if (codeCount === codes.length) return { starts: Int32Array.of(0), items: new Int32Array() };
    const isWhole = coarse === this.alongPath[0];
    fetchCodes(
      isWhole ? codes : (this.narrow[column] ??= narrowed(this.table.columns[column]!)),
      coarse.items,
      this.own,
    );
    return splitClasses(coarse, this.own, this.tally);
  }
}

/** By column: how many pairs of rows agree on it. */
export function agreeingPairs(table: CodedTable): number[] {
  const partitioner = new Partitioner(table);
  return table.columns.map((_, column) => pairCount(partitioner.partition(only(column))));
}
