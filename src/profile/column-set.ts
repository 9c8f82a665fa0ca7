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

/** Smaller sets first, then by their columns. */
export function sortSets(sets: Iterable<ColumnSet>): ColumnSet[] {
  const listed = Array.from(sets, (set) => ({ set, columns: columnsOf(set) }));
  listed.sort(({ columns: a }, { columns: b }) => {
    if (a.length !== b.length) return a.length - b.length;
    const differing = a.findIndex((column, index) => column !== b[index]);
    return differing < 0 ? 0 : a[differing]! - b[differing]!;
  });
  return listed.map(({ set }) => set);
}

export function toHex(set: ColumnSet): string {
  return set.toString(16);
}

export function fromHex(hex: string): ColumnSet {
  return BigInt(`0x${hex}`);
}
