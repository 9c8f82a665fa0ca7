/** No cell is narrower, so that two are equal only when they are meant to be. */
export const LEAST_WIDTH = 12;

export type PaddingMode = 'auto' | 'full';

/** A length that a column's cells are padded to, and how many of the source's cells have it. */
export interface LengthClass {
  width: number;
  cells: number;
}

/** Values up to this length never give a column more than one class. */
export const SHORT_VALUE_BYTES = 256;
const GRANULE = 8;
export const SMALLEST_CLASS = 64;
const MOST_GROWTH = 4;

/** No width is 20: PostgreSQL would not move such a cell out of line, and the widest tables need that. */
function widthFor(length: number): number {
  return Math.max(LEAST_WIDTH, GRANULE * Math.ceil((length + 1) / GRANULE));
}

/** The lengths of a column's cells, gathered by the class that each would have: 64, 256, 1024 and so on. */
export class LengthCensus {
  longest = 0;
  hasLongValue = false;
  totalBytes = 0;
  private readonly byClass = new Float64Array(16);

  count(length: number): void {
    if (length > this.longest) this.longest = length;
    this.totalBytes += length;
    this.byClass[length < SMALLEST_CLASS ? 0 : (27 - Math.clz32(length)) >> 1]!++;
  }

  /** Takes many cells at once, which are all of the smallest class. */
  countShort(cells: number, longest: number, totalBytes: number): void {
    this.longest = Math.max(this.longest, longest);
    this.totalBytes += totalBytes;
    this.byClass[0]! += cells;
  }

  /** From the narrowest up. With `longestExpected` they also take the values that may come later, up to that length. */
  classes(mode: PaddingMode, longestExpected?: number): LengthClass[] {
    const cells = this.byClass.reduce((sum, count) => sum + count, 0);
    const widest = widthFor(longestExpected ?? this.longest);
    if (mode === 'full' || !this.hasLongValue || this.longest * cells <= MOST_GROWTH * this.totalBytes) {
      return [{ width: widest, cells }];
    }
    const all = Array.from(this.byClass, (count, step) => ({
      width: Math.min(widest, SMALLEST_CLASS * 4 ** step),
      cells: count,
    }));
    const isUsed = (lengthClass: LengthClass): boolean => lengthClass.cells > 0;
    if (longestExpected === undefined) return all.filter(isUsed);
    return all.slice(all.findIndex(isUsed), all.findIndex(({ width }) => width === widest) + 1);
  }
}

/** The index of the narrowest class that holds a value of this length; -1 if none does. */
export function lengthClassOf(classes: readonly LengthClass[], length: number): number {
  for (let index = 0; index < classes.length; index++) if (length < classes[index]!.width) return index;
  return -1;
}

/** That class's width; 0 if there is none. */
export function paddedWidth(classes: readonly LengthClass[], length: number): number {
  return classes[lengthClassOf(classes, length)]?.width ?? 0;
}

export function meanWidth(classes: readonly LengthClass[]): number {
  const total = classes.reduce((sum, { cells }) => sum + cells, 0);
  return total === 0 ? classes[0]!.width : classes.reduce((sum, { width, cells }) => sum + width * cells, 0) / total;
}
