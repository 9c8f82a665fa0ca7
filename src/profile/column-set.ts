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

export function toHex(set: ColumnSet): string {
  return set.toString(16);
}

export function fromHex(hex: string): ColumnSet {
  return BigInt(`0x${hex}`);
}
