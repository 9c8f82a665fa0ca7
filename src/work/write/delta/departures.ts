// Which stored rows the source no longer has: from the block map, the digests in the ledger, or else the rows themselves.
import { tampered } from '../../../core/errors.js';
import { fromHex } from '../../../core/fds/column-set.js';
import type { DecryptedRows } from '../../../core/format/cipher/cipher-tasks.js';
import { TAG_BYTES } from '../../../core/format/cipher/cmac.js';
import { addSums } from '../../../core/format/cipher/multiset-sum.js';
import { COUNT_BYTES, reasonOfMark } from '../../../core/format/cipher/stored-row.js';
import type { Manifest } from '../../../core/format/manifest/manifest-schema.js';
import { bufferOf, viewOf, wordsOf } from '../../../core/rows/bytes.js';
import { NumberSet } from '../../../core/rows/number-set.js';
import { type RowBatch, rowSpans } from '../../../core/rows/row-batch.js';
import { type Reason, REASONS } from '../../../core/scheme/plan.js';
import type { Job } from '../../../db/job/job.js';
import { type BlockDigests, type BlockSpan, ROW_DIGEST_BYTES } from '../../../db/ledger/block-digests.js';
import { readRowDigests } from '../../../db/ledger/blocks.js';
import type { Session } from '../../../db/postgres/session.js';
import { displayName } from '../../../db/postgres/sql.js';
import type { IndexBuilder } from '../../../db/provider/lookup-index/build-index.js';
import { readStored, type Stored } from '../../read/read-stored.js';
import { DIGEST_WORDS, type NumberedDigests } from '../stamps/block-map.js';
import type { SourceNow } from './read-changes.js';

export type Span = Omit<BlockSpan, 'gaps'>;

/** What a stored version's real rows are to the source's. */
export interface Difference {
  /** Row numbers. */
  departed: number[];
  /** How many of them the source no longer has. The others are sent again. */
  lostRows: number;
  /** Positions in the scan, rising. */
  arrived: Int32Array;
  /** What the departed rows' digests must add up to, if the rows that stay are all in the source. */
  departedSum: bigint;
  /** The ledger's blocks, unless the stored rows were read. */
  spans?: Span[];
  /** The added rows, if the stored rows were read. */
  added?: { row: number; reason: Reason }[];
}

/** Matches a stored version's real rows to the source's. Those numbered `resendsFrom` or higher depart even if they match. */
export class Comparison {
  private readonly departed: number[] = [];

  constructor(
    readonly manifest: Manifest,
    private readonly now: SourceNow,
    private readonly resendsFrom = Infinity,
  ) {
    now.matcher.begin();
  }

  offer(words: Int32Array, at: number, number: number): void {
    const departed = this.now.matcher.offer(words, at, number);
    if (departed !== 0) this.departed.push(departed);
  }

  finish(): Difference {
    const { matcher, fingerprint, stamping } = this.now;
    const { departed, resendsFrom } = this;
    const lostRows = departed.length;
    const arrived = matcher.positionsSince(resendsFrom);
    for (const position of arrived)
      if (matcher.numbers[position - 1] !== 0) departed.push(matcher.numbers[position - 1]!);
    const departedSum = addSums(fromHex(this.manifest.sourceSum), matcher.sumAt(arrived), -fingerprint.sum);
    stamping.rows?.adopt(matcher);
    return { departed, lostRows, arrived, departedSum };
  }
}

export function mappedDifference(comparison: Comparison, { digests, numbers }: NumberedDigests): Difference {
  for (let row = 0; row < numbers.length; row++) comparison.offer(digests, DIGEST_WORDS * row, numbers[row]!);
  return comparison.finish();
}

/** Undefined unless the ledger has a digest for each real row. It is not trusted: the sum will tell. */
export async function recallDifference(ledger: Session, comparison: Comparison): Promise<Difference | undefined> {
  const { manifest } = comparison;
  const notReal = new NumberSet(manifest.rows.nextNumber, manifest.departed);
  for (const { rows } of manifest.witnessPairs ?? []) for (const number of rows) notReal.add(number);
  const spans: Span[] = [];
  let real = 0;
  for await (const blocks of readRowDigests(ledger, manifest.runId)) {
    for (const { first, last, digests } of blocks) {
      if (first <= (spans.at(-1)?.last ?? 0) || last >= manifest.rows.nextNumber) return undefined;
      spans.push({ first, last });
      const words = wordsOf(new Uint8Array(digests));
      for (let number = first, at = 0; number <= last; number++, at += ROW_DIGEST_BYTES / 4) {
        if (notReal.has(number)) continue;
        real++;
        comparison.offer(words, at, number);
      }
    }
  }
  return real === manifest.rows.source ? { ...comparison.finish(), spans } : undefined;
}

/** Gives `blocks` each run of rows whose numbers follow one another. */
function addToBlocks(
  blocks: BlockDigests,
  { fields, numbers, marks, digests }: DecryptedRows & { fields: RowBatch },
): void {
  const { starts, ends } = rowSpans(fields);
  for (let from = 0, real = 0, end; from < marks.length; from = end) {
    const own = viewOf(bufferOf(digests).subarray(TAG_BYTES * real));
    for (end = from; end < marks.length && numbers[end] === numbers[from]! + end - from; end++)
      real += +(marks[end]! > 0);
    const bytes = bufferOf(fields.view).subarray(starts[from]! - COUNT_BYTES, ends[end - 1]);
    blocks.add({ first: numbers[from]!, marks: marks.subarray(from, end), bytes, digests: own });
  }
}

/** Reads and proves every stored row, and gives them all to `blocks` and `indexes`. */
export async function readDifference(
  job: Job,
  stored: Stored,
  comparison: Comparison,
  { blocks, indexes, threads }: { blocks: BlockDigests; indexes: IndexBuilder; threads: number },
): Promise<Difference> {
  const added: Difference['added'] = [];
  let previous = 0;
  for await (const batch of readStored(job, stored, { threads, byNumber: true })) {
    const words = wordsOf(new Uint8Array(bufferOf(batch.digests)));
    for (let row = 0, real = 0; row < batch.marks.length; row++) {
      const [number, mark] = [batch.numbers[row]!, batch.marks[row]!];
      if (number <= previous) throw tampered(`${displayName(stored.table)} holds the row numbered ${number} twice.`);
      previous = number;
      if (mark > 0) comparison.offer(words, DIGEST_WORDS * real++, number);
      else added.push({ row: number, reason: REASONS[reasonOfMark(mark)]! });
    }
    addToBlocks(blocks, batch);
    indexes.addStored(batch);
  }
  return { ...comparison.finish(), added };
}
