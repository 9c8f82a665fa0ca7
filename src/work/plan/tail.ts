import { LEAST_WIDTH, type LengthClass, paddedWidth } from '../../core/format/cipher/padding.js';
import { ROW_FORMAT, type StoredColumn, type StoredLayout } from '../../core/format/manifest/layout-schema.js';
import { parseLines } from '../../core/rows/copy-text.js';
import { Job } from '../../db/job/job.js';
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

/** The layout of a new version, with a tail if that saves room. */
export async function chooseLayout(job: Job, scan: Scan, columns: StoredColumn[]): Promise<StoredLayout> {
  const sparse = [...columns.keys()].filter((index) => {
    const [{ width, cells }, ...wider] = columns[index]!.padding as [LengthClass, ...LengthClass[]];
    const isFilled = scan.columns[index]!.lengths.totalBytes > SPARSE.share * width * cells;
    return wider.length === 0 && !columns[index + 1]?.packed && width >= SPARSE.width && !isFilled;
  });
  const plain = { format: ROW_FORMAT, columns } as const;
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

/** Whether every scanned row fits a stored version's cells and tail. */
export async function fitsLayout(job: Job, scan: Scan, { columns, tailWidth = 0 }: StoredLayout): Promise<boolean> {
  const fitsCell = ({ padding, tailed, packed }: StoredColumn, index: number): boolean =>
    tailed === true || packed === true || paddedWidth(padding, scan.columns[index]!.lengths.longest) > 0;
  const tailed = [...columns.keys()].filter((index) => columns[index]!.tailed);
  return columns.every(fitsCell) && (tailed.length === 0 || (await longestTail(job, scan, tailed)) <= tailWidth);
}
