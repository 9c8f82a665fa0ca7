import { randomBytes } from 'node:crypto';
import type { Gathered } from '../../../core/rows/gather.js';
import { indexesByKey, IntList, listAt } from '../../../core/rows/int-list.js';
import { shuffle } from '../../../core/rows/shuffle.js';
import { BUCKETS, type Spool } from '../../../core/rows/spill/spool.js';
import { isLongBatch } from '../../../core/rows/workspace.js';
import { NONE, type Plan } from '../../../core/scheme/plan.js';
import { drawAddedWidths } from './added-widths.js';
import { BatchBuilder, type RowLayout } from './batch-builder.js';
import type { SealTask } from '../../../core/format/cipher/cipher-tasks.js';

export interface RowsToWrite {
  spool: Spool;
  plan: Plan;
  layout: RowLayout;
  firstNumber: number;
  /** Asked once for each spooled row, by its position, whether to send it. The default is to send all. */
  includes?: (position: number) => boolean;
  /** A spooled row's place in the source, if the spool holds only some of its rows. */
  markOf?: (position: number) => number;
}

/** A typed array's own `filter` takes many times as long. */
function realRowsOf(order: Int32Array): Int32Array {
  const real = new IntList(order.length);
  for (let place = 0; place < order.length; place++) if (order[place]! >= 0) real.push(order[place]!);
  return real.toArray();
}

/**
 * The second half of the shuffle. Every row, real or added, is in a bucket picked at random, so shuffling each bucket
 * and taking them in turn makes every order equally likely. `addedNumbers` receives each added row's number.
 */
export function* shuffledBatches(rows: RowsToWrite, addedNumbers: Float64Array): Generator<SealTask> {
  const { spool, plan, layout, includes, markOf } = rows;
  const { memberRows, carried } = plan;
  const addedByBucket = indexesByKey(randomBytes(addedNumbers.length), BUCKETS);
  const addedWidths = drawAddedWidths(spool, plan, layout.columns, layout.profiled);
  const builder = new BatchBuilder(layout, plan, addedWidths, rows.firstNumber);
  let firstRow = 0;
  let member = 0;
  for (let bucket = 0; bucket < BUCKETS; bucket++) {
    const held = spool.bucket(bucket);
    const { rowCount, positions } = held;
    const pieceOf = new Int32Array(rowCount).fill(NONE);
    for (; member < memberRows.length && memberRows[member]! < firstRow + rowCount; member++)
      pieceOf[memberRows[member]! - firstRow] = carried[member]!;

    // An added row is listed by its index, inverted.
    const listed = new IntList(rowCount + listAt(addedByBucket, bucket).length);
    for (let row = 0; row < rowCount; row++) if (!includes || includes(positions[row]!)) listed.push(row);
    for (const index of listAt(addedByBucket, bucket)) listed.push(~index);
    const order = listed.toArray();
    shuffle(order);
    const runs = held.inOrder(realRowsOf(order));
    let real: Gathered | undefined;

    for (let place = 0, next = 0; place < order.length; place++) {
      const row = order[place]!;
      if (row < 0) {
        addedNumbers[~row] = builder.nextNumber;
        builder.addAdded(~row);
      } else {
        if (!real || next + 1 === real.starts.length) [real, next] = [runs.next().value as Gathered, 0];
        const start = real.starts[next]!;
        const end = real.starts[++next]!;
        // Alone in its batch, a long row need not be copied.
        if (isLongBatch(end - start) && !builder.isEmpty) yield builder.take();
        builder.addReal(real.bytes, start, end, markOf?.(positions[row]!) ?? positions[row]!);
        if (pieceOf[row] !== NONE) builder.share(pieceOf[row]!);
      }
      if (builder.isFull) yield builder.take();
    }
    firstRow += rowCount;
  }
  if (!builder.isEmpty) yield builder.take();
}
