import { randomFillSync } from 'node:crypto';
import type { DecryptedRows } from '../../../core/format/cipher/cipher-tasks.js';
import { TAG_BYTES } from '../../../core/format/cipher/cmac.js';
import { endOfRow } from '../../../core/format/cipher/stored-row.js';
import { closeEnvelope } from '../../../core/format/manifest/envelope.js';
import type { LookupIndex, Manifest } from '../../../core/format/manifest/manifest-schema.js';
import { bufferOf, viewOf } from '../../../core/rows/bytes.js';
import { isNull, parseLines } from '../../../core/rows/copy-text.js';
import { countUpTo, IntList } from '../../../core/rows/int-list.js';
import type { NumberSet } from '../../../core/rows/number-set.js';
import { pickRows, type RowBatch } from '../../../core/rows/row-batch.js';
import type { PagePlace, StoredPage } from '../index-pages.js';
import { contextOfPage, ENTRY_WORDS, type IndexedColumn, IndexKeys, PAGE_ENTRIES, sealEndOf } from './index-keys.js';
import { type IndexedTable, openPages } from './read-index.js';
import { firstToMerge, pagesOf, type Segment, segmentsOf } from './segments.js';

/** A version's indexes: what its manifest says of them, and the pages that the provider lacks. */
export interface BuiltIndexes {
  indexes: LookupIndex[];
  pages(): Generator<StoredPage>;
  /** After a delta: the stored pages that go. Otherwise all do. */
  obsolete?: PagePlace[];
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

/** Fillers bring the entries up to whole pages for `size` rows, whatever the rows hold. */
function cutIntoPages(entries: IntList, size: number): Buffer[] {
  const pageWords = ENTRY_WORDS * PAGE_ENTRIES;
  const pageCount = Math.max(1, Math.ceil(size / PAGE_ENTRIES));
  const first = entries.reserve(pageCount * pageWords - entries.length);
  const fillers = randomFillSync(entries.toArray().subarray(first));
  for (let at = 1; at < fillers.length; at += ENTRY_WORDS) fillers[at] = 0;
  const bytes = bufferOf(sortByHash(entries.toArray()));
  bytes.swap32();
  return Array.from({ length: pageCount }, (_, page) =>
    bytes.subarray(4 * pageWords * page, 4 * pageWords * (page + 1)),
  );
}

function dropDeparted(entries: IntList, departed: NumberSet): void {
  const { items, length } = entries;
  entries.length = 0;
  for (let at = 0; at < length; at += ENTRY_WORDS) {
    if (items[at + 1] === 0 || departed.has(items[at + 1]! >>> 0)) continue;
    for (let word = 0; word < ENTRY_WORDS; word++) items[entries.length++] = items[at + word]!;
  }
}

interface Growing {
  keys: IndexKeys;
  /** Its column's place in a row. */
  place: number;
  entries: IntList;
  /** The segments that the stored version has of it. Absent if it has no such index. */
  stored?: Segment[];
}

/** The segments that stay, and the size of the one that is written after them, if any is. */
interface Outcome {
  kept: Segment[];
  size?: number;
}

/** Gathers the entries of a table's indexes as its rows are sealed. */
export class IndexBuilder {
  private readonly each: Growing[];

  /** `base` is the version that a delta builds on. */
  constructor(
    dataKey: Uint8Array,
    indexed: IndexedColumn[],
    private readonly names: string[],
    expectedRows: number,
    base?: Manifest,
  ) {
    this.each = indexed.map(({ column, kind }) => {
      const index = base?.indexes?.findIndex((other) => other.column === column && other.kind === kind) ?? -1;
      return {
        keys: new IndexKeys(dataKey, { column, kind }),
        place: names.indexOf(column),
        entries: new IntList(ENTRY_WORDS * (expectedRows + PAGE_ENTRIES)),
        stored: index < 0 ? undefined : segmentsOf(base!, index),
      };
    });
  }

  /** Whether some index is new, so that `addStored` must see every stored row. */
  get needsStoredRows(): boolean {
    return this.each.some(({ stored }) => !stored);
  }

  addStored({ values, marks, numbers, tags }: DecryptedRows): void {
    const fresh = this.each.filter(({ stored }) => !stored);
    if (fresh.length === 0) return;
    const real = countUpTo(marks.length).filter((row) => marks[row]! > 0);
    const sealEnds = real.map((row) => sealEndOf(tags, TAG_BYTES * (row + 1)));
    this.addEntries(fresh, pickRows(values, real), (row) => numbers[real[row]!]!, sealEnds);
  }

  /** `lines` are the rows in canonical text, and `sealed` the same as they are stored. */
  readonly add = (lines: Uint8Array, sealed: Uint8Array, firstNumber: number, marks: Int32Array): void => {
    if (this.each.length === 0) return;
    const view = viewOf(sealed);
    const sealEnds = new Int32Array(marks.length);
    for (let row = 0, end = 0; row < marks.length; row++) sealEnds[row] = sealEndOf(view, (end = endOfRow(view, end)));
    const numberOf = (row: number): number => (marks[row]! < 0 ? 0 : firstNumber + row);
    this.addEntries(this.each, parseLines(lines, this.names.length), numberOf, sealEnds);
  };

  /** For a version that is written whole: each index is one segment. */
  finish(runId: string, storedRows: number): BuiltIndexes | undefined {
    return this.build(
      runId,
      this.each.map(() => ({ kept: [], size: storedRows })),
    );
  }

  /** For a delta: the rows that it stored make a segment, into which the schedule may merge older ones. */
  async extend(
    base: IndexedTable,
    runId: string,
    { inserted, storedRows, departed }: { inserted: number; storedRows: number; departed: NumberSet },
  ): Promise<BuiltIndexes | undefined> {
    const outcomes = this.each.map(({ stored }): Outcome => {
      if (!stored) return { kept: [], size: storedRows };
      const sizes = stored.map(({ size }) => size);
      // A format-3 segment's key goes by the manifest's run, so no later manifest can keep it.
      const first = stored.some(({ id, name }) => id !== name) ? 0 : firstToMerge(sizes, inserted, storedRows);
      if (first === stored.length && inserted === 0) return { kept: stored };
      const size = sizes.slice(first).reduce((total, own) => total + own, inserted);
      return { kept: stored.slice(0, first), size: Math.min(size, storedRows) };
    });
    const merged = this.each.flatMap(({ stored = [] }, at) => stored.slice(outcomes[at]!.kept.length));
    const lists = new Map(this.each.map(({ keys, entries }) => [keys.indexed.column, entries]));
    for await (const { segment, entries: page } of openPages(base, merged.flatMap(pagesOf))) {
      const entries = lists.get(segment.indexed.column)!;
      for (let at = 0; at < page.byteLength; at += 4) entries.push(page.getInt32(at));
    }
    for (const { entries } of this.each) dropDeparted(entries, departed);

    const isKept = new Set(outcomes.flatMap(({ kept }) => kept.map(({ name }) => name)));
    const before = (base.manifest.indexes ?? []).flatMap((_, index) => segmentsOf(base.manifest, index));
    const built = this.build(runId, outcomes);
    return built && { ...built, obsolete: before.filter(({ name }) => !isKept.has(name)).flatMap(pagesOf) };
  }

  /** NULL equals nothing and gets no entry, nor does a row whose number is given as 0. */
  private addEntries(to: Growing[], batch: RowBatch, numberOf: (row: number) => number, sealEnds: Int32Array): void {
    for (const { keys, place, entries } of to) {
      const hashes = keys.hashes(batch, place);
      for (let row = 0, cell = place; row < batch.rowCount; row++, cell += batch.columnCount) {
        const number = numberOf(row);
        if (number === 0 || isNull(batch.view, batch.starts[cell]!, batch.ends[cell]!)) continue;
        entries.push(hashes[row]!);
        entries.push(number);
        entries.push(sealEnds[row]!);
      }
    }
  }

  private build(runId: string, outcomes: Outcome[]): BuiltIndexes | undefined {
    if (this.each.length === 0) return undefined;
    const built = this.each.splice(0).map(({ keys, entries }, index) => {
      const { kept, size } = outcomes[index]!;
      const pages = size === undefined ? [] : cutIntoPages(entries, size);
      const id = `${runId}.${index}`;
      const segments = kept.map((segment) => ({ id: segment.id, size: segment.size, directory: segment.directory }));
      const directory = Buffer.concat(pages.map((page) => page.subarray(0, 4))).toString('base64');
      if (size !== undefined) segments.push({ id, size, directory });
      return { keys, id, pages, segments };
    });
    return {
      indexes: built.map(({ keys, segments }) => ({ ...keys.indexed, segments })),
      *pages() {
        for (const { keys, id, pages } of built) {
          const key = keys.pageKey(id);
          for (const [page, entries] of pages.entries())
            yield { segment: { name: id }, page, body: closeEnvelope(key, entries, contextOfPage(page)) };
        }
      },
    };
  }
}
