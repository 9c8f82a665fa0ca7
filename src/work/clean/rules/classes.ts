// GROUP BY on integer codes. One pass over the table then serves every rule, where SQL would need a pass for each.
import { indexesByKey, IntList, listAt, listCount, type Lists } from '../../../core/rows/int-list.js';

export const NULL_CODE = 0;

/** By row: equal cells have equal codes, from `NULL_CODE` up to below `codeCount`. */
export interface Codes {
  codes: Int32Array;
  codeCount: number;
}

export interface CodedRows {
  rowCount: number;
  column(column: number): Codes;
  /** `classesOf` some columns. */
  classes(columns: number[]): Lists;
}

/** The codes of pairs of cells. A pair with a NULL is NULL. */
function paired(left: Codes, right: Codes): Codes {
  const byLeft = indexesByKey(left.codes, left.codeCount);
  const codes = new Int32Array(left.codes.length);
  const latest = new Int32Array(right.codeCount);
  let codeCount = 1;
  for (let code = 1; code < left.codeCount; code++) {
    const first = codeCount;
    for (const row of listAt(byLeft, code)) {
      const other = right.codes[row]!;
      if (other !== NULL_CODE) codes[row] = latest[other]! >= first ? latest[other]! : (latest[other] = codeCount++);
    }
  }
  return { codes, codeCount };
}

/** The groups of two or more rows that agree on the columns. A NULL agrees with nothing. */
export function classesOf(table: Pick<CodedRows, 'rowCount' | 'column'>, columns: number[]): Lists {
  const [first, ...others] = columns;
  const { codes, codeCount } = others.reduce(
    (left, column) => paired(left, table.column(column)),
    first === undefined ? { codes: new Int32Array(table.rowCount).fill(1), codeCount: 2 } : table.column(first),
  );
  const all = indexesByKey(codes, codeCount);
  const starts = new IntList();
  let length = 0;
  for (let code = 1; code < codeCount; code++) {
    const [start, end] = [all.starts[code]!, all.starts[code + 1]!];
    if (end - start < 2) continue;
    starts.push(length);
    all.items.copyWithin(length, start, end);
    length += end - start;
  }
  starts.push(length);
  return { starts: starts.toArray(), items: all.items.subarray(0, length) };
}

/** The values that one class has in a column. It is overwritten for each class. */
export class Tally {
  /** The class's places in the `items` of its classes, and in `values`. */
  start = 0;
  end = 0;
  /** By code. */
  readonly counts: Int32Array;
  /** The codes in the order of the classes' rows. */
  readonly values: Int32Array;
  /** The commonest value that is not NULL, if there is any, and the count of the next. */
  commonest = NULL_CODE;
  most = 0;
  nextMost = 0;
  /** Ordered pairs of rows that have the same value, other than NULL. */
  equalPairs = 0;

  constructor(
    private readonly classes: Lists,
    { codes, codeCount }: Codes,
  ) {
    const { items } = classes;
    this.counts = new Int32Array(codeCount);
    const values = (this.values = new Int32Array(items.length));
    for (let at = 0; at < items.length; at++) values[at] = codes[items[at]!]!;
  }

  get size(): number {
    return this.end - this.start;
  }

  get nulls(): number {
    return this.counts[NULL_CODE]!;
  }

  /** Calls `see` with the tally of each class. */
  forEachClass(see: () => void): void {
    const { classes, counts, values } = this;
    for (let index = 0, count = listCount(classes); index < count; index++) {
      const start = (this.start = classes.starts[index]!);
      const end = (this.end = classes.starts[index + 1]!);
      let [commonest, most, nextMost, equalPairs] = [NULL_CODE, 0, 0, 0];
      for (let at = start; at < end; at++) {
        const code = values[at]!;
        const seen = ++counts[code]!;
        if (code === NULL_CODE) continue;
        equalPairs += 2 * (seen - 1);
        if (code === commonest) most = seen;
        else if (seen > most) {
          commonest = code;
          nextMost = most;
          most = seen;
        } else if (seen > nextMost) nextMost = seen;
      }
      this.commonest = commonest;
      this.most = most;
      this.nextMost = nextMost;
      this.equalPairs = equalPairs;
      see();
      for (let at = start; at < end; at++) counts[values[at]!] = 0;
    }
  }
}
