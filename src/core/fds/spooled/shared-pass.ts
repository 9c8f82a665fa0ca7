import { bufferOf } from '../../rows/bytes.js';
import { countUpTo } from '../../rows/int-list.js';
import type { RowBatch } from '../../rows/row-batch.js';
import { NumberSet } from '../../rows/number-set.js';
import type { SpooledRows } from '../../rows/spill/spool.js';
import type { SpooledTable } from './spooled-table.js';

/** Is given some rows, their cells, and the places among them of those that it asked for. */
type TakeRows = (rows: SpooledRows, cells: RowBatch, picked: Int32Array) => void;

interface Reader {
  /** The default is every row. */
  marks?: NumberSet;
  take: TakeRows;
}

/** Lets the questions that are open at one time take turns with the memory, and share one pass over the spool. */
export class SharedPass {
  private lastTurn: Promise<unknown> = Promise.resolve();
  private next?: { readers: Reader[]; done: Promise<void> };

  constructor(private readonly table: SpooledTable) {}

  inTurn<T>(work: () => Promise<T>): Promise<T> {
    const result = this.lastTurn.then(work);
    // A failure belongs to the caller, who is given `result`.
    this.lastTurn = Promise.allSettled([result]);
    return result;
  }

  /** Shows `take` the rows at `positions`, or all rows, once the work that is waiting for its turn has had it. */
  read(positions: Int32Array | undefined, take: TakeRows): Promise<void> {
    if (positions?.length === 0) return Promise.resolve();
    const readers = this.next?.readers ?? [];
    readers.push({ marks: positions && NumberSet.of(this.table.spool.rowCount + 1, positions), take });
    this.next ??= { readers, done: this.inTurn(() => this.pass(readers)) };
    return this.next.done;
  }

  private async pass(readers: Reader[]): Promise<void> {
    this.next = undefined;
    const { spool, parse, pause } = this.table;
    const wanted = new NumberSet(spool.rowCount + 1);
    for (const { marks } of readers) if (marks) wanted.merge(marks);
    const wantsAll = readers.some(({ marks }) => !marks);
    for (const rows of spool.select((position) => wantsAll || wanted.has(position))) {
      const cells = parse(bufferOf(rows.view));
      for (const { marks, take } of readers)
        take(rows, cells, marks?.placesIn(rows.positions) ?? countUpTo(rows.rowCount));
      await pause();
    }
  }
}
