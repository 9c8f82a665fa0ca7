import type { ColumnSet } from '../column-set.js';
import type { CodedTable } from '../memory/coded-table.js';

/** The questions that the profiler asks of a table that it does not hold. All answers are of one state of it. */
export interface Evidence {
  readonly rowCount: number;
  readonly columnCount: number;
  /** Sets already known to be keys. */
  readonly knownKeys: ColumnSet[];
  /** How many questions may be open at once. */
  readonly concurrency: number;

  /** About this many rows, picked at random; all of them if there are no more. */
  sample(rows: number): Promise<CodedTable>;

  /** About this many rows, picked by their values in `set`, so that rows which agree on it come together. */
  slice(rows: number, set: ColumnSet): Promise<CodedTable>;

  /**
   * The rows that agree on `set` with another row, in tables of whole classes, perhaps with a few other rows.
   * Returns false if it stopped short, as it may from `limit` rows on.
   */
  repeatedRows(set: ColumnSet, limit: number, onRows: (rows: CodedTable) => Promise<void>): Promise<boolean>;

  /**
   * Some rows, among them two that agree on `lhs` and differ in one of `rhs`; none if there are no such two.
   * With no `rhs`, two that agree on `lhs`.
   */
  counterexamples(lhs: ColumnSet, rhs?: ColumnSet): Promise<CodedTable>;
}

/** The table gave answers that no one set of rows can give. */
export class InconsistentEvidence extends Error {}
