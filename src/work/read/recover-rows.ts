import type { DecryptedRows } from '../../core/format/cipher/cipher-tasks.js';
import { storedRowCount } from '../../core/format/manifest/manifest.js';
import { bufferOf, ByteList } from '../../core/rows/bytes.js';
import { indexesByKey } from '../../core/rows/int-list.js';
import type { Bucket } from '../../core/rows/spill/bucket.js';
import { BUCKETS, type Lines, Spool } from '../../core/rows/spill/spool.js';
import type { Job } from '../../db/job/job.js';
import { readStored, type Stored } from './read-stored.js';

const CHUNK_BYTES = 2 ** 18;
/** The rows that stay in memory, which spares them the way through the scratch file. */
const HELD_BYTES = 160 * 2 ** 20;
/** Where neighbouring rows are much longer than the rest, their bucket is spread over another spool. */
const MOST_SORTED_BYTES = 64 * 2 ** 20;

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
  const spool = job.own(new Spool(HELD_BYTES, Infinity));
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

function rangeOf(positions: Iterable<Int32Array>): { first: number; count: number } {
  let [first, last] = [Infinity, 0];
  for (const some of positions) {
    for (let row = 0; row < some.length; row++) {
      first = Math.min(first, some[row]!);
      last = Math.max(last, some[row]!);
    }
  }
  return { first, count: last - first + 1 };
}

/** A bucket's rows in a spool of their own, or undefined if they all have one position, as rows of several syncs may. */
function spread(spool: Spool, bucket: number): Spool | undefined {
  const { first, count } = rangeOf(Array.from(spool.portions(bucket), ({ positions }) => positions));
  if (count === 1) return undefined;
  const finer = new Spool(0, Infinity);
  for (const { view, starts, positions } of spool.portions(bucket)) {
    positions.forEach((position, row) =>
      finer.add(Math.floor(((position - first) * BUCKETS) / count), position, view, starts[row]!, starts[row + 1]!),
    );
  }
  return finer;
}

function* sortedChunks(rows: Bucket): Generator<Buffer> {
  const { first, count } = rangeOf([rows.positions]);
  const keys = rows.positions.slice();
  for (let row = 0; row < keys.length; row++) keys[row]! -= first;
  const order = indexesByKey(keys, count).items;
  for (const { bytes, starts } of rows.inOrder(order)) {
    for (let start = starts[0]!, row = 1; row < starts.length; row++) {
      const end = starts[row]!;
      if (end - start >= CHUNK_BYTES || row + 1 === starts.length) yield bufferOf(bytes.subarray(start, (start = end)));
    }
  }
}

/** The rows in the order in which the source gave them, as chunks of whole lines. */
export async function* inSourceOrder(job: Job, spool: Spool): AsyncGenerator<Buffer> {
  for (let bucket = 0; bucket < BUCKETS; bucket++) {
    const finer = spool.heldBytesOf(bucket) > MOST_SORTED_BYTES && spread(spool, bucket);
    if (finer) {
      yield* inSourceOrder(job, job.own(finer));
      finer.close();
      continue;
    }
    const rows = spool.bucket(bucket);
    if (rows.rowCount === 0) continue;
    yield* sortedChunks(rows);
    await job.advance(rows.rowCount);
  }
}
