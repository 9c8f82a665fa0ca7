// An index is a list of segments, which never change. Their sizes and merges follow from counts of rows alone, so they
// show the provider nothing of the values.
import type { Manifest, StoredSegment } from '../../../core/format/manifest/manifest-schema.js';
import { type IndexedColumn, PAGE_ENTRIES } from './index-keys.js';

export interface Segment extends StoredSegment {
  /** What its pages are stored under. */
  name: string;
  indexed: IndexedColumn;
}

export interface SegmentPage {
  segment: Segment;
  page: number;
}

/** The segments of the index at a place in the manifest, oldest first. */
export function segmentsOf({ indexes, runId, rows }: Manifest, index: number): Segment[] {
  const { segments, directory = '', ...indexed } = indexes![index]!;
  if (segments) return segments.map((segment) => ({ ...segment, name: segment.id, indexed }));
  return [{ id: runId, name: String(index), size: rows.source + rows.added, directory, indexed }];
}

export function pagesOf(segment: Segment): SegmentPage[] {
  return Array.from({ length: Buffer.byteLength(segment.directory, 'base64') / 4 }, (_, page) => ({ segment, page }));
}

/**
 * The first of the segments that a delta merges with its own, or their count if it merges none. Each segment stays over
 * twice as large as the next, so there are few, and an entry is rewritten only a few times. All are merged once half of
 * their entries are of rows that have gone.
 */
export function firstToMerge(sizes: number[], inserted: number, storedRows: number): number {
  if (sizes.reduce((total, size) => total + size, inserted) > 2 * storedRows + PAGE_ENTRIES) return 0;
  let first = sizes.length;
  for (let merged = inserted; merged > 0 && first > 0 && sizes[first - 1]! <= Math.max(2 * merged, PAGE_ENTRIES);)
    merged += sizes[--first]!;
  return first;
}
