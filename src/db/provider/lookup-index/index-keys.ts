import { Cmac, TAG_BYTES } from '../../../core/format/cipher/cmac.js';
import { deriveKey } from '../../../core/format/cipher/run-keys.js';
import type { LookupIndex } from '../../../core/format/manifest/manifest-schema.js';
import type { RowBatch } from '../../../core/rows/row-batch.js';

// How a value becomes a hash, and a list of entries a page. docs/format.md describes both.

export type IndexKind = LookupIndex['kind'];
export type IndexedColumn = Pick<LookupIndex, 'column' | 'kind'>;

/** An entry is a value's hash, its row's number, and the end of that row's seal. A filler's number is 0. */
export const ENTRY_WORDS = 3;
/** A page's envelope then just fits two of PostgreSQL's TOAST chunks. */
export const PAGE_ENTRIES = 330;

const [SPACE, POINT, ZERO] = [0x20, 0x2e, 0x30];

/** Where a cell ends, without what SQL's equality passes over. */
function significantEnd(view: DataView, start: number, end: number, kind: IndexKind): number {
  if (kind === 'bpchar') while (end > start && view.getUint8(end - 1) === SPACE) end--;
  if (kind !== 'numeric') return end;
  let point = start;
  while (point < end && view.getUint8(point) !== POINT) point++;
  while (end > point && view.getUint8(end - 1) === ZERO) end--;
  return end === point + 1 ? point : end;
}

export class IndexKeys {
  private readonly hash: Cmac;

  constructor(
    private readonly dataKey: Uint8Array,
    readonly indexed: IndexedColumn,
  ) {
    this.hash = new Cmac(deriveKey(dataKey, `index hash ${indexed.column}`));
  }

  /** Of the cells at `place` in each row. */
  hashes({ rowCount, columnCount, view, starts, ends }: RowBatch, place: number): Uint32Array {
    const [from, to] = [new Int32Array(rowCount), new Int32Array(rowCount)];
    for (let row = 0, cell = place; row < rowCount; row++, cell += columnCount)
      to[row] = significantEnd(view, (from[row] = starts[cell]!), ends[cell]!, this.indexed.kind);
    const tags = this.hash.tags(view, from, to);
    const hashes = new Uint32Array(rowCount);
    for (let row = 0; row < rowCount; row++) hashes[row] = tags.getUint32(TAG_BYTES * row);
    return hashes;
  }

  /** Each segment's pages have a key of their own. */
  pageKey(segmentId: string): Buffer {
    return deriveKey(this.dataKey, `index pages ${segmentId} ${this.indexed.column}`);
  }
}

export const contextOfPage = (page: number): string => `f2-pg page ${page}`;

/** A delta that failed has sealed other rows under the same numbers, so an entry pins its row's seal. */
export const sealEndOf = (view: DataView, rowEnd: number): number => view.getInt32(rowEnd - 4);
