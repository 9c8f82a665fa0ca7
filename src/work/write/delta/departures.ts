// Which stored rows the source no longer has: from the digests in the ledger, or else from the rows themselves.
import { TAG_BYTES } from '../../../core/format/cipher/cmac.js';
import { addSums } from '../../../core/format/cipher/multiset-sum.js';
import { intactRows } from '../../../core/format/cipher/open-rows.js';
import { RunKeys } from '../../../core/format/cipher/run-keys.js';
import { COUNT_BYTES } from '../../../core/format/cipher/stored-row.js';
import { tampered } from '../../../core/errors.js';
import { readRowDigests } from '../../../db/ledger/blocks.js';
import type { Manifest } from '../../../core/format/manifest/manifest-schema.js';
import type { Session } from '../../../db/postgres/session.js';
import { displayName } from '../../../db/postgres/sql.js';
import { withRoleSearchPath } from '../../../db/postgres/transaction.js';
import { fromHex } from '../../../core/fds/column-set.js';
import { type BlockDigests, type BlockSpan, ROW_DIGEST_BYTES } from '../../../db/ledger/block-digests.js';
import { CipherTasks, type DecryptedRows, cipherSetup } from '../../../core/format/cipher/cipher-tasks.js';
import { bufferOf, viewOf, wordsOf } from '../../../core/rows/bytes.js';
import { NumberSet } from '../../../core/rows/number-set.js';
import { type RowBatch, rowSpans } from '../../../core/rows/row-batch.js';
import type { Job } from '../../../db/job/job.js';
import { addToFingerprint, type Fingerprint } from '../../../db/source/fingerprint.js';
import { takeStoredRows } from '../../../db/provider/delta-rows.js';
import { readStored, type Stored } from '../../read/read-stored.js';
import type { RowMatcher } from './row-matcher.js';

export type Span = Omit<BlockSpan, 'gaps'>;

/** What a stored version's real rows are to the source's. */
export interface Difference {
  /** Row numbers. */
  departed: number[];
  /** Positions in the source, rising. */
  arrived: Int32Array;
  /** What the departed rows' digests must add up to, if the rows that stay are all in the source. */
  departedSum: bigint;
  /** The ledger's blocks, if they are what told it. */
  spans?: Span[];
}

function differenceOf(
  { sourceSum }: Manifest,
  departed: number[],
  matcher: RowMatcher,
  source: Fingerprint,
): Difference {
  const { positions, sum } = matcher.arrivals();
  return { departed, arrived: positions, departedSum: addSums(fromHex(sourceSum), sum, -source.sum) };
}

/** Undefined unless the ledger has a digest for each real row. It is not trusted: the sum will tell. */
export async function recallDifference(
  ledger: Session,
  manifest: Manifest,
  { matcher, fingerprint }: { matcher: RowMatcher; fingerprint: Fingerprint },
): Promise<Difference | undefined> {
  const notReal = new NumberSet(manifest.rows.nextNumber, manifest.departed);
  for (const { rows } of manifest.witnessPairs ?? []) for (const number of rows) notReal.add(number);
  const [departed, spans]: [number[], Span[]] = [[], []];
  let real = 0;
  matcher.begin();
  for await (const blocks of readRowDigests(ledger, manifest.runId)) {
    for (const { first, last, digests } of blocks) {
      if (first <= (spans.at(-1)?.last ?? 0) || last >= manifest.rows.nextNumber) return undefined;
      spans.push({ first, last });
      const words = wordsOf(new Uint8Array(digests));
      for (let number = first, at = 0; number <= last; number++, at += ROW_DIGEST_BYTES / 4) {
        if (notReal.has(number)) continue;
        real++;
        if (!matcher.take(words, at)) departed.push(number);
      }
    }
  }
  return real === manifest.rows.source
    ? { ...differenceOf(manifest, departed, matcher, fingerprint), spans }
    : undefined;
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

/** Reads and proves every stored row, and gives them all to `blocks`. */
export async function readDifference(
  job: Job,
  stored: Stored,
  { matcher, fingerprint }: { matcher: RowMatcher; fingerprint: Fingerprint },
  blocks: BlockDigests,
  threads: number,
): Promise<Difference> {
  const departed: number[] = [];
  let previous = 0;
  matcher.begin();
  for await (const batch of readStored(job, stored, { threads, byNumber: true })) {
    const words = wordsOf(new Uint8Array(bufferOf(batch.digests)));
    for (let row = 0, real = 0; row < batch.marks.length; row++) {
      const number = batch.numbers[row]!;
      if (number <= previous) throw tampered(`${displayName(stored.table)} holds the row numbered ${number} twice.`);
      previous = number;
      if (batch.marks[row]! > 0 && !matcher.take(words, (TAG_BYTES / 4) * real++)) departed.push(number);
    }
    addToBlocks(blocks, batch);
  }
  return differenceOf(stored.manifest, departed, matcher, fingerprint);
}

/**
 * Deletes rows, and authenticates what was deleted. Returns their share of the seals' sum, or undefined unless they are
 * exactly those rows, and the real ones among them add up to `realSum`.
 */
export async function removeRows(stored: Stored, numbers: number[], realSum: bigint): Promise<bigint | undefined> {
  const { session, table, manifest, dataKey } = stored;
  const keys = new RunKeys(dataKey);
  const cipher = new CipherTasks(cipherSetup(dataKey, manifest));
  const wanted = new Set(numbers);
  const real = { rows: 0, sum: 0n };
  let [deleted, sealSum] = [0, 0n];
  await withRoleSearchPath(session, async () => {
    for await (const fields of takeStoredRows(session, table, manifest, numbers)) {
      deleted += fields.rowCount;
      const opened = cipher.open(intactRows(fields, keys, (number) => wanted.delete(number)));
      if ('problem' in opened) throw tampered(opened.problem);
      sealSum = addSums(sealSum, opened.sealSum);
      addToFingerprint(real, opened.digests);
    }
  });
  return deleted === numbers.length && wanted.size === 0 && real.sum === realSum ? sealSum : undefined;
}
