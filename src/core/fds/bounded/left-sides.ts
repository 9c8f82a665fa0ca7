/** How many sets of at most `size` of so many columns there are. */
export function leftSideCount(columnCount: number, size: number): number {
  let total = 1;
  for (let at = 1, count = 1; at <= Math.min(size, columnCount); at++)
    total += count = (count * (columnCount - at + 1)) / at;
  return Math.round(total);
}

/** The minimal dependencies that are known to hold, by left side, to tell which longer ones they imply. */
export class Holding {
  private readonly root: Node = {};

  /** `lhs` is in the order of the walk. */
  add(lhs: readonly number[], targets: Int32Array): void {
    let node = this.root;
    for (const column of lhs) node = (node.next ??= [])[column] ??= {};
    node.targets = targets;
  }

  /** Takes from `open` what some part of `lhs` determines. */
  strike(lhs: readonly number[], open: Int32Array, node = this.root, from = 0): void {
    const { targets, next } = node;
    if (targets) for (let word = 0; word < open.length; word++) open[word]! &= ~targets[word]!;
    for (let at = from; next && at < lhs.length; at++) {
      const child = next[lhs[at]!];
      if (child) this.strike(lhs, open, child, at + 1);
    }
  }
}

interface Node {
  targets?: Int32Array;
  next?: (Node | undefined)[];
}

/** Each choice of `size` of the columns, in their order. The array is reused. */
export function* choicesOf(columns: readonly number[], size: number): Generator<number[]> {
  if (size > columns.length) return;
  const places = Array.from({ length: size }, (_, at) => at);
  const choice = columns.slice(0, size);
  for (;;) {
    yield choice;
    let at = size - 1;
    while (at >= 0 && places[at] === columns.length - size + at) at--;
    if (at < 0) return;
    for (let place = places[at]! + 1; at < size; at++, place++) choice[at] = columns[(places[at] = place)]!;
  }
}
