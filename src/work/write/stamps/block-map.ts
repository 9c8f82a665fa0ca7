// The block map says which stored rows stand for each block of the source. An entry is a row's keyed digest and its number.
import { timingSafeEqual } from 'node:crypto';
import { Cmac, TAG_BYTES } from '../../../core/format/cipher/cmac.js';
import { deriveKey } from '../../../core/format/cipher/run-keys.js';
import { bufferOf, ByteList, wordsOf } from '../../../core/rows/bytes.js';
import { IntList } from '../../../core/rows/int-list.js';
import { type BlockRows, type HeapBlocks, readBlockRows, type StampsToSave } from '../../../db/ledger/stamps.js';
import type { Session } from '../../../db/postgres/session.js';
import type { BlockStamps } from '../../../db/source/stamps/take-stamps.js';

export const DIGEST_WORDS = TAG_BYTES / 4;
const ENTRY_WORDS = DIGEST_WORDS + 1;
const BLOCKS_A_BATCH = 256;

/** Some of a heap's blocks, rising. */
export interface BlockList extends HeapBlocks {
  stamps: BlockStamps;
}

/** Rows, each with its keyed digest and the number of the stored row that stands for it. */
export interface NumberedDigests {
  digests: Int32Array;
  numbers: Uint32Array;
}

/** The blocks of `heaps` that have rows, and that `others` lack or have with another stamp. */
export function blocksNotIn(heaps: BlockStamps[], others: BlockStamps[]): BlockList[] {
  const byFooting = new Map(others.map((other) => [other.footing, other]));
  return heaps.flatMap((stamps) => {
    const { footing, counts, sums } = stamps;
    const other = byFooting.get(footing);
    const blocks = new IntList();
    for (let block = 0; block < counts.length; block++)
      if (counts[block]! > 0 && (counts[block] !== other?.counts[block] || sums[block] !== other?.sums[block]))
        blocks.push(block);
    return blocks.length > 0 ? { stamps, heap: BigInt(`0x${footing.slice(0, 15)}`), blocks: blocks.toArray() } : [];
  });
}

export function rowCountOf(lists: BlockList[]): number {
  let rows = 0;
  for (const { stamps, blocks } of lists) for (const block of blocks) rows += stamps.counts[block]!;
  return rows;
}

/** For each row of the listed blocks, its place among the rows of all `heaps`, from 1. */
export function placesOf(lists: BlockList[], heaps: BlockStamps[]): Int32Array {
  const listed = new Map(lists.map(({ stamps, blocks }) => [stamps, blocks]));
  const places = new IntList();
  let place = 1;
  for (const stamps of heaps) {
    const [{ counts }, blocks] = [stamps, listed.get(stamps)];
    for (let block = 0, next = 0; block < counts.length; place += counts[block++]!) {
      if (blocks?.[next] !== block) continue;
      next++;
      for (let row = 0; row < counts[block]!; row++) places.push(place + row);
    }
  }
  return places.toArray();
}

/** A tag ties a block's entries to its heap's footing, its number and its stamp. */
function tagsOf(dataKey: Uint8Array, { footing, sums }: BlockStamps, rows: BlockRows[]): Buffer[] {
  const messages = new ByteList();
  const bounds = new Int32Array(rows.length + 1);
  rows.forEach(({ block, entries }, index) => {
    messages.appendInt32(block);
    messages.appendBytes(bufferOf(sums.subarray(block, block + 1)));
    messages.appendBytes(entries);
    bounds[index + 1] = messages.length;
  });
  const cmac = new Cmac(deriveKey(dataKey, `block map ${footing}`));
  const tags = bufferOf(cmac.tags(messages.view, bounds.subarray(0, -1), bounds.subarray(1)));
  return rows.map((_, index) => tags.subarray(TAG_BYTES * index, TAG_BYTES * (index + 1)));
}

/** `rows` are those of the listed blocks, in their order. */
export function* sealBlocks(dataKey: Uint8Array, lists: BlockList[], rows: NumberedDigests): StampsToSave['added'] {
  let row = 0;
  const entriesOf = (count: number): Buffer => {
    const words = new Int32Array(ENTRY_WORDS * count);
    for (let at = 0; at < words.length; row++) {
      for (let word = 0; word < DIGEST_WORDS; word++) words[at++] = rows.digests[DIGEST_WORDS * row + word]!;
      words[at++] = rows.numbers[row]!;
    }
    return bufferOf(words);
  };
  for (const { stamps, heap, blocks } of lists) {
    for (let first = 0; first < blocks.length; first += BLOCKS_A_BATCH) {
      const some = blocks.subarray(first, first + BLOCKS_A_BATCH);
      const bare = Array.from(some, (block) => ({ block, entries: entriesOf(stamps.counts[block]!) }));
      const tags = tagsOf(dataKey, stamps, bare);
      yield {
        heap,
        rows: bare.map(({ block, entries }, at) => ({ block, entries: Buffer.concat([entries, tags[at]!]) })),
      };
    }
  }
}

/** The stored rows of the listed blocks. Undefined if the ledger lacks a block, or has one that fails its tag. */
export async function recallBlocks(
  ledger: Session,
  stampsId: string,
  dataKey: Uint8Array,
  lists: BlockList[],
): Promise<NumberedDigests | undefined> {
  const count = rowCountOf(lists);
  const [digests, numbers] = [new Int32Array(DIGEST_WORDS * count), new Uint32Array(count)];
  let row = 0;
  for (const list of lists) {
    for await (const rows of readBlockRows(ledger, stampsId, list)) {
      const bare = rows.map(({ block, entries }) => ({ block, entries: entries.subarray(0, -TAG_BYTES) }));
      const tags = tagsOf(dataKey, list.stamps, bare);
      const holds = ({ entries }: BlockRows, at: number): boolean =>
        entries.length > TAG_BYTES && timingSafeEqual(entries.subarray(-TAG_BYTES), tags[at]!);
      if (!rows.every(holds)) return undefined;
      const words = wordsOf(new Uint8Array(Buffer.concat(bare.map(({ entries }) => entries))));
      for (let at = 0; at < words.length; row++) {
        for (let word = 0; word < DIGEST_WORDS; word++) digests[DIGEST_WORDS * row + word] = words[at++]!;
        numbers[row] = words[at++]!;
      }
    }
  }
  return row === count ? { digests, numbers } : undefined;
}
