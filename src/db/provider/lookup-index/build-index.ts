import { randomFillSync } from 'node:crypto';
import { endOfRow } from '../../../core/format/cipher/stored-row.js';
import { closeEnvelope } from '../../../core/format/manifest/envelope.js';
import type { LookupIndex } from '../../../core/format/manifest/manifest-schema.js';
import { isNull, parseLines } from '../../../core/rows/copy-text.js';
import { bufferOf, viewOf } from '../../../core/rows/bytes.js';
import { IntList } from '../../../core/rows/int-list.js';
import type { StoredPage } from '../index-pages.js';
import { contextOfPage, ENTRY_WORDS, type IndexedColumn, IndexKeys, PAGE_ENTRIES, sealEndOf } from './index-keys.js';
import { type IndexedTable, openAllPages } from './read-index.js';

/** A version's indexes: what its manifest says of them, and their pages. */
export interface BuiltIndexes {
  indexes: LookupIndex[];
  pages(): Generator<StoredPage>;
}

const RADIX = 2 ** 11;

/** Sorts entries by their hashes, as unsigned numbers. */
function sortByHash(entries: Int32Array): Int32Array {
  let [from, to]: [Int32Array, Int32Array] = [entries, new Int32Array(entries.length)];
  for (let shift = 0; shift < 32; shift += 11) {
    const next = new Float64Array(RADIX + 1);
    for (let at = 0; at < from.length; at += 3) next[((from[at]! >>> shift) & (RADIX - 1)) + 1]! += 3;
    for (let digit = 0; digit < RADIX; digit++) next[digit + 1]! += next[digit]!;
    for (let at = 0; at < from.length; at += 3) {
      const digit = (from[at]! >>> shift) & (RADIX - 1);
      const place = next[digit]!;
      next[digit] = place + 3;
      to[place] = from[at]!;
      to[place + 1] = from[at + 1]!;
      to[place + 2] = from[at + 2]!;
    }
    [from, to] = [to, from];
  }
  return from;
}

/** Gathers the entries of a table's indexes as its rows are sealed. */
export class IndexBuilder {
  private readonly each: { keys: IndexKeys; place: number; entries: IntList }[];

  constructor(
    dataKey: Uint8Array,
    indexed: IndexedColumn[],
    private readonly names: string[],
    expectedRows: number,
  ) {
    const room = ENTRY_WORDS * (expectedRows + PAGE_ENTRIES);
    this.each = indexed.map(({ column, kind }) => ({
      keys: new IndexKeys(dataKey, { column, kind }),
      place: names.indexOf(column),
      entries: new IntList(room),
    }));
  }

  /** Takes over the entries of the rows that a delta leaves. */
  async inherit(stored: IndexedTable, hasDeparted: (number: number) => boolean): Promise<void> {
    for (const [index, { entries }] of this.each.entries()) {
      for await (const page of openAllPages(stored, index)) {
        for (let at = 0; at < page.byteLength; at += 4 * ENTRY_WORDS) {
          const number = page.getUint32(at + 4);
          if (number === 0 || hasDeparted(number)) continue;
          entries.push(page.getInt32(at));
          entries.push(number);
          entries.push(page.getInt32(at + 8));
        }
      }
    }
  }

  /** `lines` are the rows in canonical text, and `sealed` the same as they are stored. NULL equals nothing, and gets no entry. */
  readonly add = (lines: Uint8Array, sealed: Uint8Array, firstNumber: number, marks: Int32Array): void => {
    if (this.each.length === 0) return;
    const batch = parseLines(lines, this.names.length);
    const view = viewOf(sealed);
    const sealEnds = new Int32Array(marks.length);
    for (let row = 0, end = 0; row < marks.length; row++) sealEnds[row] = sealEndOf(view, (end = endOfRow(view, end)));
    for (const { keys, place, entries } of this.each) {
      const hashes = keys.hashes(batch, place);
      for (let row = 0, cell = place; row < marks.length; row++, cell += batch.columnCount) {
        if (marks[row]! < 0 || isNull(batch.view, batch.starts[cell]!, batch.ends[cell]!)) continue;
        entries.push(hashes[row]!);
        entries.push(firstNumber + row);
        entries.push(sealEnds[row]!);
      }
    }
  };

  /** Fillers bring each index to a size that depends on the number of stored rows alone. */
  finish(runId: string, storedRows: number): BuiltIndexes | undefined {
    if (this.each.length === 0) return undefined;
    const pageWords = ENTRY_WORDS * PAGE_ENTRIES;
    const pageCount = Math.max(1, Math.ceil(storedRows / PAGE_ENTRIES));
    const built = this.each.splice(0).map(({ keys, entries }) => {
      const first = entries.reserve(pageCount * pageWords - entries.length);
      const fillers = randomFillSync(entries.toArray().subarray(first));
      for (let at = 1; at < fillers.length; at += ENTRY_WORDS) fillers[at] = 0;
      const bytes = bufferOf(sortByHash(entries.toArray()));
      bytes.swap32();
      const pages = Array.from({ length: pageCount }, (_, page) =>
        bytes.subarray(4 * pageWords * page, 4 * pageWords * (page + 1)),
      );
      return { keys, pages };
    });
    return {
      indexes: built.map(({ keys, pages }) => ({
        ...keys.indexed,
        directory: Buffer.concat(pages.map((page) => page.subarray(0, 4))).toString('base64'),
      })),
      *pages() {
        for (const [index, { keys, pages }] of built.entries()) {
          const key = keys.pageKey(runId);
          for (const [page, entries] of pages.entries())
            yield { index, page, body: closeEnvelope(key, entries, contextOfPage(page)) };
        }
      },
    };
  }
}
