import { tampered } from '../../../core/errors.js';
import { openEnvelope } from '../../../core/format/manifest/envelope.js';
import type { OpenedManifest } from '../../../core/format/manifest/manifest.js';
import type { Session } from '../../postgres/session.js';
import { displayName, type TableName } from '../../postgres/sql.js';
import { viewOf } from '../../../core/rows/bytes.js';
import { countUpTo } from '../../../core/rows/int-list.js';
import type { RowBatch } from '../../../core/rows/row-batch.js';
import { readPages } from '../index-pages.js';
import { contextOfPage, ENTRY_WORDS, IndexKeys } from './index-keys.js';

/** A stored table with its authenticated manifest. */
export interface IndexedTable extends OpenedManifest {
  session: Session;
  table: TableName;
}

const directoryOf = ({ manifest }: IndexedTable, index: number): DataView =>
  viewOf(Buffer.from(manifest.indexes![index]!.directory, 'base64'));

/** Yields the entries of each page, once it is proved to be that page of this version. */
async function* openPages(
  { session, table, manifest, dataKey }: IndexedTable,
  index: number,
  pages: number[],
): AsyncGenerator<DataView> {
  const indexed = manifest.indexes![index]!;
  const key = new IndexKeys(dataKey, indexed).pageKey(manifest.runId);
  for await (const { page, body } of readPages(session, manifest.target, index, pages)) {
    const entries = openEnvelope(key, body, contextOfPage(page));
    if (!entries)
      throw tampered(
        `The index on "${indexed.column}" of ${displayName(table)} has a page that is missing, changed or out of date.`,
        'sync --check repairs it, and query --no-index does without it.',
      );
    yield viewOf(entries);
  }
}

export function openAllPages(stored: IndexedTable, index: number): AsyncGenerator<DataView> {
  return openPages(stored, index, [...countUpTo(directoryOf(stored, index).byteLength / 4)]);
}

export async function checkIndexes(stored: IndexedTable): Promise<void> {
  for (const index of stored.manifest.indexes?.keys() ?? []) {
    const pages = openAllPages(stored, index);
    while (!(await pages.next()).done);
  }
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
  for (; low < count && directory.getUint32(4 * low) === hash; low++) pages.push(low);
  return pages;
}

/** By number, the end of each row's seal. */
export type Matches = Map<number, number>;

/** Every row whose cell equals one of `values`, which are of one column, and by chance a few more. */
export async function lookUp(stored: IndexedTable, index: number, values: RowBatch[]): Promise<Matches> {
  const keys = new IndexKeys(stored.dataKey, stored.manifest.indexes![index]!);
  const hashes = new Set(values.flatMap((batch) => [...keys.hashes(batch, 0)]));
  const directory = directoryOf(stored, index);
  const pages = new Set([...hashes].flatMap((hash) => pagesFor(directory, hash)));
  const matches: Matches = new Map();
  for await (const entries of openPages(
    stored,
    index,
    [...pages].sort((a, b) => a - b),
  )) {
    for (let at = 0; at < entries.byteLength; at += 4 * ENTRY_WORDS)
      if (hashes.has(entries.getUint32(at))) matches.set(entries.getUint32(at + 4), entries.getInt32(at + 8));
  }
  matches.delete(0);
  return matches;
}
