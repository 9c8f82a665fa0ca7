// What the ledger is told of a delta's rows.
import { fromHex } from '../../../core/fds/column-set.js';
import type { Manifest } from '../../../core/format/manifest/manifest-schema.js';
import { storedProfile } from '../../../core/format/manifest/manifest.js';
import type { NumberSet } from '../../../core/rows/number-set.js';
import type { WitnessPairs } from '../../../core/scheme/witnesses.js';
import { readAddedRecords } from '../../../db/ledger/added-records.js';
import type { Block, BlockDigests, BlockSpan } from '../../../db/ledger/block-digests.js';
import type { RunBlocks } from '../../../db/ledger/blocks.js';
import { useLedger } from '../../../db/ledger/consult.js';
import type { Run } from '../publication.js';
import type { Version } from '../site.js';
import type { Difference, Span } from './departures.js';

export type AddedRows = (Version['addedRows'] extends Iterable<infer Row> ? Row : never)[];

/** What is left of a block once some numbers are gone; nothing if no row is. */
function remainsOf<Kind extends Span & Partial<Block>>(block: Kind, departed: NumberSet): (Kind & BlockSpan)[] {
  const gaps: number[] = [];
  for (let number = block.first; number <= block.last; number++) if (departed.has(number)) gaps.push(number);
  if (gaps.length > block.last - block.first) return [];
  return [{ ...block, gaps, digest: gaps.length === block.gaps?.length ? block.digest : undefined }];
}

export function remainingBlocks({ spans = [] }: Difference, blocks: BlockDigests, departed: NumberSet): RunBlocks {
  function* written(): Generator<Block> {
    for (const block of blocks.finish()) yield* remainsOf(block, departed);
  }
  return { inherited: spans.flatMap((span) => remainsOf(span, departed)), written: written() };
}

export function rowsOfPairs(pairs: WitnessPairs<string>[]): AddedRows {
  return pairs.flatMap(({ set, rows }) => rows.map((row) => ({ row, reason: 'falsePositive', set: fromHex(set) })));
}

/** For a table that keeps groups. Its rows tell why each was added, and only the ledger in which set and group. */
export async function recallAddedRows(
  { job, log }: Run,
  old: Manifest,
  { added = [] }: Difference,
): Promise<AddedRows> {
  const records = log.isKept ? await useLedger(job, (ledger) => readAddedRecords(ledger, old.runId)) : undefined;
  const byRow = new Map(records?.map((record) => [record.row, record]));
  const sets = storedProfile(old).witnessSets();
  return added.map(({ row, reason }) => {
    const { set, group } = byRow.get(row) ?? {};
    return { row, reason, set: sets[set ?? -1], group: group ?? undefined };
  });
}
