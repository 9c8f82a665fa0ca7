/** A set of columns of any width: bit `i` stands for column `i`. */
export type ColumnSet = bigint;

export function only(column: number): ColumnSet {
  return 1n << BigInt(column);
}

export function firstColumns(count: number): ColumnSet {
  return only(count) - 1n;
}

export function setOf(columns: Iterable<number>): ColumnSet {
  let set = 0n;
  for (const column of columns) set |= only(column);
  return set;
}

export function has(set: ColumnSet, column: number): boolean {
  return (set & only(column)) !== 0n;
}

export function isSubset(part: ColumnSet, whole: ColumnSet): boolean {
  return (part & whole) === part;
}

export function columnsOf(set: ColumnSet): number[] {
  const columns: number[] = [];
  for (let base = 0; set !== 0n; base += 32, set >>= 32n) {
    for (let word = Number(BigInt.asIntN(32, set)); word !== 0; word &= word - 1) {
      columns.push(base + 31 - Math.clz32(word & -word));
    }
  }
  return columns;
}

export function namesOf(set: ColumnSet, names: readonly string[]): string[] {
  return columnsOf(set).map((column) => names[column]!);
}

export function sizeOf(set: ColumnSet): number {
  return columnsOf(set).length;
}

/** Smaller sets first, then by their columns. */
export function sortBySet<T>(items: Iterable<T>, setIn: (item: T) => ColumnSet): T[] {
  const listed = Array.from(items, (item) => ({ item, columns: columnsOf(setIn(item)) }));
  listed.sort(({ columns: a }, { columns: b }) => {
    if (a.length !== b.length) return a.length - b.length;
    const differing = a.findIndex((column, index) => column !== b[index]);
    return differing < 0 ? 0 : a[differing]! - b[differing]!;
  });
  return listed.map(({ item }) => item);
}

export function sortSets(sets: Iterable<ColumnSet>): ColumnSet[] {
  return sortBySet(sets, (set) => set);
}

/** A set as the key of a Map. V8 hashes only a bigint's lowest 64 bits, so wider ones would collide. */
export function mapKey(set: ColumnSet): ColumnSet | string {
  return set <= 0xffff_ffff_ffff_ffffn ? set : toHex(set);
}

/** A set as 32-bit words, the lowest columns first, for loops in which a bigint would be slow. */
export function toWords(set: ColumnSet, width: number): Int32Array {
  return Int32Array.from({ length: width }, (_, word) => Number(BigInt.asIntN(32, set >> BigInt(32 * word))));
}

/** The words of a set that has room for so many columns and for the row's identity. */
export function widthFor(columnCount: number): number {
  return (columnCount >> 5) + 1;
}

export function fromWords(words: Int32Array): ColumnSet {
  return words.reduceRight((set, word) => (set << 32n) | BigInt(word >>> 0), 0n);
}

export function toHex(set: ColumnSet): string {
  return set.toString(16);
}

export function fromHex(hex: string): ColumnSet {
  return BigInt(`0x${hex}`);
}

export function bitCount(word: number): number {
  word -= (word >>> 1) & 0x55555555;
  word = (word & 0x33333333) + ((word >>> 2) & 0x33333333);
  return Math.imul((word + (word >>> 4)) & 0x0f0f0f0f, 0x01010101) >>> 24;
}
