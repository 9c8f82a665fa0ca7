import type { DecryptedRows } from '../row-writer/cipher-tasks.js';
import { storedRowCount } from '../manifest/manifest.js';
import { ByteList, viewOf } from '../rows/bytes.js';
import { indexesByKey } from '../rows/int-list.js';
import { BUCKETS, Spool } from '../rows/spill/spool.js';
import type { Job } from '../runtime/job.js';
import { readStored, type Stored } from './read-stored.js';

const CHUNK_BYTES = 2 ** 18;

/** Keeps the real rows in a spool, by their old place. */
export function spoolRows(
  job: Job,
  stored: Stored,
  batches: AsyncIterable<DecryptedRows>,
  withRowId: boolean,
): Promise<Spool> {
  const spool = job.own(new Spool());
  // No row's place in the source was ever beyond the last number given out.
  const { nextNumber } = stored.manifest.rows;
  const line = new ByteList();
  return job.step('read', storedRowCount(stored), async () => {
    for await (const { marks, numbers, text } of batches) {
      for (let row = 0, real = 0; row < marks.length; row++) {
        const position = marks[row]!;
        if (position < 0) continue;
        const bucket = Math.min(BUCKETS - 1, Math.floor((position * BUCKETS) / nextNumber));
        const start = text.starts[real]!;
        const end = text.ends[real++]!;
        if (withRowId) {
          const id = Buffer.from(`\t${numbers[row]!}\n`);
          line.length = 0;
          line.append(text.view, start, end);
          line.append(viewOf(id), 0, id.length);
          spool.add(bucket, position, line.view, 0, line.length);
        } else spool.add(bucket, position, text.view, start, end + 1);
      }
    }
    return spool;
  });
}

/** Decrypts and proves the whole table before any of it is restored. */
export function recoverRows(job: Job, stored: Stored, threads: number, withRowId: boolean): Promise<Spool> {
  return spoolRows(job, stored, readStored(job, stored, { threads }), withRowId);
}

/** The rows in the order in which the source gave them, as chunks of whole lines. */
export async function* inSourceOrder(job: Job, spool: Spool): AsyncGenerator<Buffer> {
  for (let bucket = 0; bucket < BUCKETS; bucket++) {
    const { rowCount, view, starts, positions } = spool.load(bucket);
    if (rowCount === 0) continue;
    const first = positions.reduce((least, position) => Math.min(least, position));
    const last = positions.reduce((most, position) => Math.max(most, position));
    const order = indexesByKey(
      positions.map((position) => position - first),
      last - first + 1,
    ).items;
    let chunk = new ByteList(Math.min(view.byteLength, 2 * CHUNK_BYTES));
    for (let place = 0; place < rowCount; place++) {
      chunk.append(view, starts[order[place]!]!, starts[order[place]! + 1]!);
      if (chunk.length < CHUNK_BYTES) continue;
      yield chunk.bytes();
      chunk = new ByteList(2 * CHUNK_BYTES);
    }
    if (chunk.length > 0) yield chunk.bytes();
    await job.advance(rowCount);
  }
}
