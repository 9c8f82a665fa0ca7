import { tampered } from '../../../core/errors.js';
import { openEnvelope } from '../../../core/format/manifest/envelope.js';
import type { Manifest } from '../../../core/format/manifest/manifest-schema.js';
import type { OpenedManifest } from '../../../core/format/manifest/manifest.js';
import { viewOf } from '../../../core/rows/bytes.js';
import { NumberSet } from '../../../core/rows/number-set.js';
import type { RowBatch } from '../../../core/rows/row-batch.js';
import type { Session } from '../../postgres/session.js';
import { displayName, type TableName } from '../../postgres/sql.js';
import { readPages } from '../index-pages.js';
import { contextOfPage, ENTRY_WORDS, IndexKeys, PAGE_ENTRIES } from './index-keys.js';
import { pagesOf, type Segment, type SegmentPage, segmentsOf } from './segments.js';

/** A stored table with its authenticated manifest. */
export interface IndexedTable extends OpenedManifest {
  session: Session;
  table: TableName;
}

/** Yields the entries of each page, once it is proved to be that page of that segment. */
export async function* openPages(
  { session, table, manifest, dataKey }: IndexedTable,
  wanted: SegmentPage[],
): AsyncGenerator<{ segment: Segment; entries: DataView }> {
  const keys = new Map<Segment, Buffer>();
  for await (const { segment, page, body } of readPages(session, manifest.target, wanted)) {
    if (!keys.has(segment)) keys.set(segment, new IndexKeys(dataKey, segment.indexed).pageKey(segment.id));
    const entries = openEnvelope(keys.get(segment)!, body, contextOfPage(page));
    if (!entries)
      throw tampered(
        `The index on "${segment.indexed.column}" of ${displayName(table)} has a page that is missing, changed or out of date.`,
        'sync --check repairs it, and query --no-index does without it.',
      );
    yield { segment, entries: viewOf(entries) };
  }
}

export async function checkIndexes(stored: IndexedTable): Promise<void> {
  const { manifest } = stored;
  const segments = (manifest.indexes ?? []).flatMap((_, index) => segmentsOf(manifest, index));
  const pages = openPages(stored, segments.flatMap(pagesOf));
  while (!(await pages.next()).done);
}

/** The pages that would hold a hash: the last that begins below it, and those that begin with it. */
function pagesFor(directory: DataView, hash: number): number[] {
  const count = directory.byteLength / 4;
  let [low, high] = [0, count];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (directory.getUint32(4 * middle) < hash) low = middle + 1;
    else high = middle;
  }
  const pages = [Math.max(0, low - 1)];
  for (; low < count && directory.getUint32(4 * low) === hash; low++) if (low > 0) pages.push(low);
  return pages;
}

const directoryOf = ({ directory }: Segment): DataView => viewOf(Buffer.from(directory, 'base64'));

function hashesOf({ dataKey, manifest }: IndexedTable, index: number, values: RowBatch[]): Set<number> {
  const keys = new IndexKeys(dataKey, manifest.indexes![index]!);
  return new Set(values.flatMap((batch) => [...keys.hashes(batch, 0)]));
}

/** By number, the end of each row's seal. */
export type Matches = Map<number, number>;

const departedOf = new WeakMap<Manifest, NumberSet>();

/** The entries of some pages whose hashes are `wanted`, without fillers and the rows that have gone. */
async function collect(
  stored: IndexedTable,
  pages: SegmentPage[],
  wanted: (hash: number) => boolean,
): Promise<Matches> {
  const { manifest } = stored;
  const departed = departedOf.get(manifest) ?? new NumberSet(manifest.rows.nextNumber, manifest.departed);
  departedOf.set(manifest, departed);
  const matches: Matches = new Map();
  for await (const { entries } of openPages(stored, pages)) {
    for (let at = 0; at < entries.byteLength; at += 4 * ENTRY_WORDS) {
      const number = entries.getUint32(at + 4);
      if (wanted(entries.getUint32(at)) && number !== 0 && !departed.has(number))
        matches.set(number, entries.getInt32(at + 8));
    }
  }
  return matches;
}

/** Every row whose cell equals one of `values`, which are of one column, and by chance a few more. */
export function lookUp(stored: IndexedTable, index: number, values: RowBatch[]): Promise<Matches> {
  const hashes = hashesOf(stored, index, values);
  const wanted = segmentsOf(stored.manifest, index).flatMap((segment) => {
    const directory = directoryOf(segment);
    const pages = new Set([...hashes].flatMap((hash) => pagesFor(directory, hash)));
    return [...pages].sort((a, b) => a - b).map((page) => ({ segment, page }));
  });
  return collect(stored, wanted, (hash) => hashes.has(hash));
}

/** From the directories alone: the entries of the pages that `values` fill wholly. Some may be of rows that have gone. */
export function leastMatches(stored: IndexedTable, index: number, values: RowBatch[]): number {
  const hashes = hashesOf(stored, index, values);
  let pages = 0;
  for (const directory of segmentsOf(stored.manifest, index).map(directoryOf)) {
    for (let at = 4; at < directory.byteLength; at += 4) {
      const hash = directory.getUint32(at);
      if (hash === directory.getUint32(at - 4) && hashes.has(hash)) pages++;
    }
  }
  return PAGE_ENTRIES * pages;
}

/** Any `count` real rows whose indexed cell is not NULL, or all of those if they are fewer. */
export async function anyMatches(stored: IndexedTable, index: number, count: number): Promise<Matches> {
  const unread = segmentsOf(stored.manifest, index).flatMap(pagesOf);
  const found: [number, number][] = [];
  for (let pages = Math.ceil(count / PAGE_ENTRIES); found.length < count && unread.length > 0; pages *= 2)
    for (const match of await collect(stored, unread.splice(0, pages), () => true)) found.push(match);
  return new Map(found.slice(0, count));
}
