import { refused } from '../../core/errors.js';
import { cellsOf, parseCells } from '../../core/format/cipher/packed-cells.js';
import { LEAST_WIDTH, type LengthClass, meanWidth, paddedWidth } from '../../core/format/cipher/padding.js';
import { rowBytes } from '../../core/format/cipher/stored-row.js';
import type { Manifest } from '../../core/format/manifest/manifest-schema.js';
import { formatBytes, LIMITS } from '../../core/limits.js';
import { ROW_FORMAT, type StoredColumn, type StoredLayout } from '../../core/format/manifest/layout-schema.js';
import { parseLines } from '../../core/rows/copy-text.js';
import { Job } from '../../db/job/job.js';
import type { ColumnCensus } from './column-census.js';
import type { Scan } from './scan.js';

// A column of mostly short values need not pay for its longest in every row. The rests of a row's long values share
// one tail, which is as long as the longest row needs.

/** A column is sparse if it is this wide, and its values fill no more than this share of it. */
const SPARSE = { width: 64, share: 1 / 3 };
/** Room for the rows that a delta may bring. */
const HEADROOM = 1.125;
const GRANULE = 32;
/** A tail must take no more than this share of what it replaces. */
const MOST_SHARE = 3 / 4;
/** A delta is given up if cells over this width would take this many times what a new layout needs, and these bytes more. */
const SWELLING = { width: 2 ** 16, times: 8, bytes: 2 ** 26 };

/** The bytes that the longest tail needs, if the columns `tailed` have the narrowest cells. */
async function longestTail(job: Job, scan: Scan, tailed: number[]): Promise<number> {
  let longest = 0;
  for (const lines of scan.spool.chunks()) {
    const { rowCount, columnCount, starts, ends } = parseLines(lines, scan.columns.length);
    for (let first = 0; first < rowCount * columnCount; first += columnCount) {
      let tail = 0;
      for (const column of tailed) {
        const length = ends[first + column]! - starts[first + column]!;
        // The cell gives its last byte to a mark, and the rest is followed by a separator.
        if (length >= LEAST_WIDTH) tail += length - LEAST_WIDTH + 2;
      }
      if (tail > longest) longest = tail;
    }
    await job.pause();
  }
  return longest;
}

/** The rows are gone through only if the columns' longest values would be too much for one row. */
async function hasOverlongRow(job: Job, scan: Scan, layout: StoredLayout): Promise<boolean> {
  if (rowBytes(layout, (padding) => padding.at(-1)!.width) <= LIMITS.storedRowBytes) return false;
  const [cells, fixed] = [cellsOf(layout.columns), rowBytes(layout, () => 0)];
  for (const lines of scan.spool.chunks()) {
    const { starts, ends } = parseCells(lines, layout.columns);
    for (let first = 0; first < starts.length; first += cells.length) {
      const widths = cells.map(({ padding }, at) => paddedWidth(padding, ends[first + at]! - starts[first + at]!));
      if (widths.reduce((sum, width) => sum + width, fixed) > LIMITS.storedRowBytes) return true;
    }
    await job.pause();
  }
  return false;
}

/** The layout of a new version, with a tail if that saves room. */
export async function chooseLayout(job: Job, scan: Scan, columns: StoredColumn[]): Promise<StoredLayout> {
  const sparse = [...columns.keys()].filter((index) => {
    const [{ width, cells }, ...wider] = columns[index]!.padding as [LengthClass, ...LengthClass[]];
    const isFilled = scan.columns[index]!.lengths.totalBytes > SPARSE.share * width * cells;
    return wider.length === 0 && !columns[index + 1]?.packed && width >= SPARSE.width && !isFilled;
  });
  const plain = { format: ROW_FORMAT, columns } as const;
  if (await hasOverlongRow(job, scan, plain)) {
    const problem = `Padded, a row would pass ${formatBytes(LIMITS.storedRowBytes)}.`;
    throw refused('VALUE_TOO_LARGE', problem, 'Leave some of the largest columns out with --exclude.');
  }
  if (sparse.length < 2) return plain;
  const tailWidth = GRANULE * Math.ceil((HEADROOM * (await longestTail(job, scan, sparse))) / GRANULE);
  const saved = sparse.reduce((sum, index) => sum + columns[index]!.padding[0]!.width - LEAST_WIDTH, 0);
  if (tailWidth > MOST_SHARE * saved) return plain;
  const narrowed = (column: StoredColumn): StoredColumn => ({
    ...column,
    padding: [{ ...column.padding[0]!, width: LEAST_WIDTH }],
    tailed: true,
  });
  return {
    ...plain,
    columns: columns.map((column, index) => (sparse.includes(index) ? narrowed(column) : column)),
    tailWidth,
  };
}

/** Whether short values have come to a column that had only large ones, and would each be padded to those. */
function wouldSwell({ padding: [narrowest] }: StoredColumn, { lengths }: ColumnCensus): boolean {
  const classes = lengths.classes('auto');
  const cells = classes.reduce((sum, lengthClass) => sum + lengthClass.cells, 0);
  const { width } = narrowest!;
  return width > SWELLING.width && cells * (width - SWELLING.times * meanWidth(classes)) > SWELLING.bytes;
}

/** Whether every scanned row fits a stored version's cells and tail, with no gross waste. */
export async function fitsLayout(job: Job, scan: Scan, stored: Manifest): Promise<boolean> {
  const { columns, tailWidth = 0, settings } = stored;
  const fitsCell = (column: StoredColumn, index: number): boolean => {
    const census = scan.columns[index]!;
    if (column.tailed === true || column.packed === true) return true;
    return (
      paddedWidth(column.padding, census.lengths.longest) > 0 &&
      (settings.padding === 'full' || !wouldSwell(column, census))
    );
  };
  const tailed = [...columns.keys()].filter((index) => columns[index]!.tailed);
  if (!columns.every(fitsCell) || (await hasOverlongRow(job, scan, stored))) return false;
  return tailed.length === 0 || (await longestTail(job, scan, tailed)) <= tailWidth;
}
