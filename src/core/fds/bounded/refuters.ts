import { mixHash } from '../../rows/bytes.js';
import { columnsOf, has, isSubset, widthFor } from '../column-set.js';
import type { CodedTable } from '../memory/coded-table.js';
import { Partitioner } from '../memory/partition.js';
import type { Dependency } from '../profile.js';
import { type Evidence, InconsistentEvidence } from '../proving/evidence.js';

/** How many pairs of rows the cover may choose from each time, and how many cells they may have together. */
const CANDIDATES = { pairs: 256, cells: 16_000 };

/** Finds the pairs of a table's rows that refute a dependency. */
export interface Refuter {
  /** How many questions may be open at once. */
  readonly concurrency: number;
  /** The agree sets, as words, of some pairs that refute one of the targets or more. None if it holds for all. */
  refute(dependency: Dependency): Promise<Int32Array[]>;
}

export class HeldRefuter implements Refuter {
  readonly concurrency = 1;
  private readonly codes: Int32Array[];
  private readonly partitioner: Partitioner;
  private searches = 0;

  constructor(table: CodedTable) {
    this.codes = table.columns.map(({ codes }) => codes);
    this.partitioner = new Partitioner(table);
  }

  refute({ lhs, targets }: Dependency): Promise<Int32Array[]> {
    const { starts, items } = this.partitioner.partition(lhs);
    const classes = starts.length - 1;
    const asksKey = has(targets, this.codes.length);
    const columns = classes === 0 || asksKey ? [] : columnsOf(targets).map((target) => this.codes[target]!);
    const found: Int32Array[] = [];
    const enough = Math.min(CANDIDATES.pairs, CANDIDATES.cells / this.codes.length);
    // Each search begins elsewhere, so that the first rows do not supply every set.
    const offset = mixHash(0, ++this.searches) >>> 0;
    // A class in which no neighbours differ has no pair that does.
    for (let distance = 1, before = -1; found.length > before && found.length < enough; distance++) {
      before = found.length;
      for (let turn = 0; turn < classes && found.length < enough; turn++) {
        const index = (offset + turn) % classes;
        const first = starts[index]!;
        const pairs = starts[index + 1]! - first - distance;
        for (let step = 0, at = offset % pairs; step < pairs && found.length < enough; step++) {
          const [a, b] = [items[first + at]!, items[first + at + distance]!];
          if (asksKey || differ(columns, a, b)) found.push(this.agreeSet(a, b));
          if (++at === pairs) at = 0;
        }
      }
    }
    return Promise.resolve(found);
  }

  private agreeSet(a: number, b: number): Int32Array {
    const { codes } = this;
    const words = new Int32Array(widthFor(codes.length));
    for (let column = 0; column < codes.length; column++)
      words[column >> 5]! |= +(codes[column]![a] === codes[column]![b]) << column;
    return words;
  }
}

function differ(columns: Int32Array[], a: number, b: number): boolean {
  for (let at = 0; at < columns.length; at++) if (columns[at]![a] !== columns[at]![b]) return true;
  return false;
}

/** For a table that is not held. */
export function askingRefuter(evidence: Evidence): Refuter {
  return {
    concurrency: evidence.concurrency,
    async refute(dependency) {
      const { lhs, targets } = dependency;
      if (evidence.knownKeys.some((key) => isSubset(key, lhs))) return [];
      const rows = await evidence.counterexamples(lhs, has(targets, evidence.columnCount) ? undefined : targets);
      if (rows.rowCount === 0) return [];
      const found = await new HeldRefuter(rows).refute(dependency);
      if (found.length === 0) throw new InconsistentEvidence();
      return found;
    },
  };
}
