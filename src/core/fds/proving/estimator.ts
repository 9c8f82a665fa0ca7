import { type ColumnSet, columnsOf, only } from '../column-set.js';
import type { CodedTable } from '../memory/coded-table.js';
import { pairCount, Partitioner } from '../memory/partition.js';

const pairsOf = (rows: number): number => (rows * (rows - 1)) / 2;

/** Below this many pairs in the sample, their count says little. */
const TELLING_PAIRS = 4;
const RELIABLE_PAIRS = 12;

/** Guesses from a sample how many of a table's rows repeat on a set. A bad guess costs time, never exactness. */
export class Estimator {
  private readonly partitioner: Partitioner;
  /** By column: the chance that two rows agree on it. */
  private readonly agreement: number[];
  private readonly samplePairs: number;
  private readonly measured = new Map<ColumnSet, number>();

  constructor(
    sample: CodedTable,
    private readonly rowCount: number,
  ) {
    this.partitioner = new Partitioner(sample);
    this.samplePairs = Math.max(1, pairsOf(sample.rowCount));
    this.agreement = sample.columns.map((_, column) =>
      Math.min(1, (this.pairsOn(only(column)) + 0.5) / this.samplePairs),
    );
  }

  /** Takes a slice by `set`, whose classes are whole, so that it shows the share of repeated rows directly. */
  measure(set: ColumnSet, slice: CodedTable): void {
    const repeated = new Partitioner(slice).partition(set).items.length;
    this.measured.set(set, (this.rowCount * repeated) / Math.max(1, slice.rowCount));
  }

  /** Whether the guess for a set rests on only a few pairs. */
  isRough(set: ColumnSet): boolean {
    return !this.measured.has(set) && this.pairsOn(set) < RELIABLE_PAIRS;
  }

  repeatedRows(set: ColumnSet): number {
    const measured = this.measured.get(set);
    if (measured !== undefined) return measured;
    const pairs = this.pairsOn(set);
    const ifIndependent = columnsOf(set).reduce((chance, column) => chance * this.agreement[column]!, 1);
    const chance = Math.max(pairs / this.samplePairs, pairs < TELLING_PAIRS ? ifIndependent : 0);
    return Math.min(this.rowCount, 2 * chance * pairsOf(this.rowCount));
  }

  /** The sample's pairs of rows that agree on a set. */
  pairsOn(set: ColumnSet): number {
    return pairCount(this.partitioner.partition(set));
  }
}
