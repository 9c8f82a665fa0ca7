import { gather, type Gathered } from '../gather.js';

/** One bucket of a spool. Its long rows stay where they are until their turn comes, so that only one is held at a time. */
export class Bucket {
  /**
   * Row `i` runs from `starts[i]` up to `starts[i + 1]` of `view`, unless `longRows` has the means to read it.
   * `positions` are the rows' places in the source, from 1.
   */
  constructor(
    private readonly view: DataView,
    private readonly starts: Int32Array,
    readonly positions: Int32Array,
    private readonly longRows: Map<number, () => Buffer>,
  ) {}

  get rowCount(): number {
    return this.positions.length;
  }

  /** The rows at the indexes `order`, in that order, in runs. A long row is a run by itself. */
  *inOrder(order: Int32Array): Generator<Gathered> {
    const { view, longRows } = this;
    const { bytes, starts } = gather(view, this.starts, this.starts.subarray(1), order);
    let first = 0;
    for (let at = 0; longRows.size > 0 && at < order.length; at++) {
      const read = longRows.get(order[at]!);
      if (!read) continue;
      if (at > first) yield { bytes, starts: starts.subarray(first, at + 1) };
      const row = read();
      yield { bytes: row, starts: Int32Array.of(0, row.length) };
      first = at + 1;
    }
    if (order.length > first) yield { bytes, starts: starts.subarray(first) };
  }
}
