// The near sample: which columns some pairs of rows agree on, and nothing of which rows or values.
// docs/cleaning.md describes its bytes.

/** What a pair of rows shows in one column. `unknown` is for a NULL in either row. */
export const AGREEMENT = { unknown: 0, different: 1, equal: 2 } as const;

const VERSION = 1;
const HEADER_BYTES = 5;
const PAIRS_PER_COLUMN = 400;
/** The random pairs are the baseline of every rule, so they fill several blocks. */
const RANDOM_BLOCKS = 4;
/** A sample grows with the square of the columns. A table that would pass this gets fewer pairs. */
const MOST_BYTES = 32 * 2 ** 20;

const patternBytes = (columns: number): number => Math.ceil(columns / 4);
const sizeOf = (columns: number, pairs: number): number =>
  HEADER_BYTES + 3 * columns + (columns + RANDOM_BLOCKS) * pairs * patternBytes(columns);

/** The pairs from `first` up to `end`. */
export interface PairRange {
  first: number;
  end: number;
}

export class NearSample {
  readonly columnCount: number;
  readonly pairsPerColumn: number;
  private readonly patternsAt: number;
  private readonly patternBytes: number;

  private constructor(readonly bytes: Buffer) {
    this.columnCount = bytes.readUInt16BE(1);
    this.pairsPerColumn = bytes.readUInt16BE(3);
    this.patternsAt = HEADER_BYTES + 3 * this.columnCount;
    this.patternBytes = patternBytes(this.columnCount);
  }

  /** A sample in which all is unknown. `places` are its columns' places among the stored table's, less f2-pg's own. */
  static blank(places: readonly number[]): NearSample {
    const columns = places.length;
    const pairs = Math.min(PAIRS_PER_COLUMN, Math.floor(MOST_BYTES / sizeOf(columns, 1)));
    const bytes = Buffer.alloc(sizeOf(columns, pairs));
    bytes.writeUInt8(VERSION);
    bytes.writeUInt16BE(columns, 1);
    bytes.writeUInt16BE(pairs, 3);
    places.forEach((place, column) => bytes.writeUInt16BE(place, HEADER_BYTES + 3 * column));
    return new NearSample(bytes);
  }

  /** Undefined if the bytes are no sample that this release can read. */
  static parse(bytes: Buffer): NearSample | undefined {
    if (bytes.length < HEADER_BYTES || bytes[0] !== VERSION) return undefined;
    const sample = new NearSample(bytes);
    return bytes.length === sizeOf(sample.columnCount, sample.pairsPerColumn) ? sample : undefined;
  }

  get places(): number[] {
    return Array.from({ length: this.columnCount }, (_, column) => this.bytes.readUInt16BE(HEADER_BYTES + 3 * column));
  }

  /** The pairs that were drawn from all rows. */
  get randomPairs(): PairRange {
    const first = this.columnCount * this.pairsPerColumn;
    return { first, end: first + RANDOM_BLOCKS * this.pairsPerColumn };
  }

  /** The pairs that were drawn because they agree on the column. */
  pairsOf(column: number): PairRange {
    return { first: column * this.pairsPerColumn, end: (column + 1) * this.pairsPerColumn };
  }

  /** False if too few of the column's rows repeat a value. Its pairs are then blank. */
  hasPairs(column: number): boolean {
    return this.bytes[HEADER_BYTES + 3 * column + 2] === 1;
  }

  markHasPairs(column: number): void {
    this.bytes[HEADER_BYTES + 3 * column + 2] = 1;
  }

  agreement(pair: number, column: number): number {
    return (this.bytes[this.patternsAt + pair * this.patternBytes + (column >> 2)]! >> (2 * (column & 3))) & 3;
  }

  /** For a cell of a pattern that is still unknown. */
  record(pair: number, column: number, agreement: number): void {
    this.bytes[this.patternsAt + pair * this.patternBytes + (column >> 2)]! |= agreement << (2 * (column & 3));
  }
}
