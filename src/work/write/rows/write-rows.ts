import { TAG_BYTES } from '../../../core/format/cipher/cmac.js';
import { addSums } from '../../../core/format/cipher/multiset-sum.js';
import type { Job } from '../../../db/job/job.js';
import { rowsRejected } from '../../../db/provider/stored-rows.js';
import type { BlockDigests } from '../../../db/ledger/block-digests.js';
import { runCipher } from '../../../db/job/cipher-pool.js';
import { cipherSetup } from '../../../core/format/cipher/cipher-tasks.js';
import { type RowsToWrite, shuffledBatches } from './shuffle-rows.js';

export interface Written {
  rows: number;
  realRows: number;
  sealSum: bigint;
  sourceSum: bigint;
  /** By added row of the plan. */
  addedNumbers: Float64Array;
}

export interface RowSink {
  dataKey: Uint8Array;
  threads: number;
  blocks: BlockDigests;
  /** Sees each batch, as text and as it is stored. */
  watch: (lines: Uint8Array, sealed: Uint8Array, firstNumber: number, marks: Int32Array) => void;
  /** Returns the number of rows that the server took. `written` always counts exactly the chunks given so far. */
  load(rows: AsyncIterable<Uint8Array>, written: Readonly<Written>): Promise<number>;
}

/** Shuffles, encrypts and seals rows while the server loads the ones before them. */
export async function writeRows(job: Job, rows: RowsToWrite, sink: RowSink): Promise<Written> {
  const written = {
    rows: 0,
    realRows: 0,
    sealSum: 0n,
    sourceSum: 0n,
    addedNumbers: new Float64Array(rows.plan.added.reasons.length),
  };
  const setup = cipherSetup(sink.dataKey, rows.layout);
  async function* sealed(): AsyncGenerator<Uint8Array> {
    const batches = shuffledBatches(rows, written.addedNumbers);
    for await (const [{ lines, choices }, { bytes, sealSum, sourceSum, digests }] of runCipher(
      job,
      'seal',
      setup,
      sink.threads,
      batches,
    )) {
      const count = choices.marks.length;
      written.rows += count;
      written.realRows += digests.byteLength / TAG_BYTES;
      written.sealSum = addSums(written.sealSum, sealSum);
      written.sourceSum = addSums(written.sourceSum, sourceSum);
      sink.blocks.add({ first: choices.firstNumber, marks: choices.marks, bytes, digests });
      sink.watch(lines, bytes, choices.firstNumber, choices.marks);
      yield bytes;
      await job.advance(count);
    }
  }
  const taken = await sink.load(sealed(), written);
  if (taken !== written.rows) throw rowsRejected(`The target kept ${taken} of ${written.rows} rows.`);
  return written;
}
