import type { RowBatch } from '../../rows/row-batch.js';
import type { HashColumns } from '../../rows/spill/hash-columns.js';
import type { Spool } from '../../rows/spill/spool.js';
import type { ColumnSet } from '../column-set.js';

/** A table that the agent has read, but that need not fit in its memory. */
export interface SpooledTable {
  /** The rows, spread over the buckets so that the first buckets make a fair sample. */
  spool: Spool;
  /** Splits spooled rows into cells. */
  parse: (rows: Buffer) => RowBatch;
  /** By profiled column: its place among those cells. */
  columns: number[];
  /** Of the profiled columns. */
  hashes: HashColumns;
  /** Profiled columns that are known to hold one value. */
  constants: ColumnSet;
  /** Is awaited often during long work, and rejects to stop it. */
  pause: () => Promise<void>;
}
