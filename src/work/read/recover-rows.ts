import type { DecryptedRows } from '../../core/format/cipher/cipher-tasks.js';
import { storedRowCount } from '../../core/format/manifest/manifest.js';
import { bufferOf, ByteList } from '../../core/rows/bytes.js';
import { gather } from '../../core/rows/gather.js';
import { indexesByKey } from '../../core/rows/int-list.js';
import { BUCKETS, type Lines, Spool } from '../../core/rows/spill/spool.js';
import type { Job } from '../../db/job/job.js';
import { readStored, type Stored } from './read-stored.js';

const CHUNK_BYTES = 2 ** 18;
/** The rows that stay in memory, which spares them the way through the scratch file. */
const HELD_BYTES = 160 * 2 ** 20;

function linesWithIds({ marks, numbers, text }: DecryptedRows): Lines {
  const lines = new ByteList(text.view.byteLength);
  const [starts, ends] = [text.starts.slice(), text.ends.slice()];
  numbers
    .filter((_, row) => marks[row]! >= 0)
    .forEach((number, real) => {
      starts[real] = lines.length;
      lines.append(text.view, text.starts[real]!, text.ends[real]!);
      lines.appendBytes(Buffer.from(`\t${number}\n`));
      ends[real] = lines.length - 1;
    });
  return { view: lines.view, starts, ends };
}

/** Keeps the real rows in a spool, by their old place. */
export function spoolRows(
  job: Job,
  stored: Stored,
  batches: AsyncIterable<DecryptedRows>,
  withRowId: boolean,
): Promise<Spool> {
  const spool = job.own(new Spool(HELD_BYTES));
  // No row's place in the source was ever beyond the last number given out.
  const { nextNumber } = stored.manifest.rows;

  return job.step('read', storedRowCount(stored), async () => {
    for await (const batch of batches) {
      const { marks, text } = batch;
      const [positions, buckets] = [new Int32Array(text.starts.length), new Uint8Array(text.starts.length)];
      for (let row = 0, real = 0; row < marks.length; row++) {
        if (marks[row]! < 0) continue;
        positions[real] = marks[row]!;
        buckets[real++] = Math.min(BUCKETS - 1, Math.floor((marks[row]! * BUCKETS) / nextNumber));
      }
      spool.addLines(withRowId ? linesWithIds(batch) : text, buckets, positions);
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
    const sorted = gather(view, starts, starts.subarray(1), order);
    for (let start = 0, row = 1; row <= rowCount; row++) {
      const end = sorted.starts[row]!;
      if (end - start >= CHUNK_BYTES || row === rowCount) yield bufferOf(sorted.bytes.subarray(start, (start = end)));
    }
    await job.advance(rowCount);
  }
}
