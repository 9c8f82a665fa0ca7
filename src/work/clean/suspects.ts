// The suspect cells with their text, which is kept once for each value and off the JavaScript heap.
import { viewOf } from '../../core/rows/bytes.js';
import { isNull, unescapeCell } from '../../core/rows/copy-text.js';
import { indexesByKey, IntList, listAt } from '../../core/rows/int-list.js';
import { Interner } from '../../core/rows/interner.js';
import type { RowBatch } from '../../core/rows/row-batch.js';
import type { Job } from '../../db/job/job.js';
import type { Subject } from './read-subject.js';
import type { Candidates, Vote } from './votes/candidates.js';
import { withoutConflicts } from './votes/conflicts.js';
import { resembles } from './votes/resemblance.js';

/** A value's text, in UTF-8 unless the database is SQL_ASCII. */
export type Value = Buffer | null;

export interface SuspectCell {
  column: number;
  value: Value;
  likely: Buffer;
  /** The most telling first. */
  votes: Vote[];
  /** The row's values on the left side of that first rule. */
  given: Value[];
}

export interface SuspectRow {
  /** The values of the subject's key, and the row's `ctid` if it was read. */
  key: Value[];
  place?: string;
  cells: SuspectCell[];
}

/** Longer text is never taken for a typo, since comparing it takes time and tells little. */
const LONGEST_TYPO = 4096;

export class Suspects {
  private readonly texts = new Interner();
  /** By candidate: the number of its likely text, and where in `cells` its own and then its rule's left side begin. */
  private readonly likely: Int32Array;
  private readonly cellsAt: Int32Array;
  /** By candidate: where in `cells` its row's key begins. */
  private readonly keyAt: Int32Array;
  private readonly cells = new IntList();
  /** The candidates that are suspects, by row. */
  private order: Int32Array = new Int32Array();

  private constructor(
    private readonly subject: Subject,
    private readonly candidates: Candidates,
  ) {
    this.likely = new Int32Array(candidates.count);
    this.cellsAt = new Int32Array(candidates.count);
    this.keyAt = new Int32Array(candidates.count);
  }

  /** Fetches the candidates' text, and drops the doubtful ones that do not look like typos. */
  static async gather(job: Job, subject: Subject, candidates: Candidates): Promise<Suspects> {
    const suspects = new Suspects(subject, candidates);
    if (candidates.count > 0) await suspects.fetchText(job);
    return suspects;
  }

  get count(): number {
    return this.order.length;
  }

  /** Each suspect's votes, which is quicker than going through its text. */
  *votes(): Generator<Vote[]> {
    for (const candidate of this.order) yield this.candidates.votesOf(candidate);
  }

  /** In the order in which the rows were read. */
  *rows(): Generator<SuspectRow> {
    const { key, hasPlaces } = this.subject;
    let [row, cells]: [number, SuspectCell[]] = [-1, []];
    const finished = (): SuspectRow => ({
      key: key.columns.map((_, at) => this.valueAt(row + at)),
      place: hasPlaces ? this.valueAt(row + key.columns.length)!.toString() : undefined,
      cells,
    });
    for (const candidate of this.order) {
      if (this.keyAt[candidate] !== row) {
        if (cells.length > 0) yield finished();
        [row, cells] = [this.keyAt[candidate]!, []];
      }
      const [votes, at] = [this.candidates.votesOf(candidate), this.cellsAt[candidate]!];
      cells.push({
        column: this.candidates.columns.items[candidate]!,
        value: this.valueAt(at),
        likely: this.valueOf(this.likely[candidate]!)!,
        votes,
        given: votes[0]!.rule.lhs.map((_, side) => this.valueAt(at + 1 + side)),
      });
    }
    if (cells.length > 0) yield finished();
  }

  private async fetchText(job: Job): Promise<void> {
    const { candidates, subject, cells } = this;
    const { rowCount } = subject.rows;
    const byRow = indexesByKey(candidates.rows.toArray(), rowCount);
    const byModel = indexesByKey(candidates.models.toArray(), rowCount);
    const keyCells = [...subject.key.columns, ...(subject.hasPlaces ? [subject.columns.length] : [])];
    let row = 0;
    for (const batch of subject.rows.batches()) {
      for (let place = 0; place < batch.rowCount; place++, row++) {
        for (let at = byModel.starts[row]!; at < byModel.starts[row + 1]!; at++) {
          const candidate = byModel.items[at]!;
          this.likely[candidate] = this.intern(batch, place, candidates.columns.items[candidate]!);
        }
        if (byRow.starts[row] === byRow.starts[row + 1]) continue;
        const keyAt = cells.length;
        for (const column of keyCells) cells.push(this.intern(batch, place, column));
        for (const candidate of listAt(byRow, row)) {
          const { rule } = candidates.votesOf(candidate)[0]!;
          this.keyAt[candidate] = keyAt;
          this.cellsAt[candidate] = cells.length;
          for (const column of [rule.rhs, ...rule.lhs]) cells.push(this.intern(batch, place, column));
        }
      }
      await job.pause();
    }
    const verdicts = new Map<number, boolean>();
    const believed = byRow.items.filter(
      (candidate) => candidates.doubtful.items[candidate] === 0 || this.isTypo(candidate, verdicts),
    );
    this.order = withoutConflicts(subject.rows, candidates, believed);
  }

  /** `verdicts` remembers the answer for each pair of texts. */
  private isTypo(candidate: number, verdicts: Map<number, boolean>): boolean {
    const [own, likely] = [this.cells.items[this.cellsAt[candidate]!]!, this.likely[candidate]!];
    const pair = own * this.texts.size + likely;
    if (!verdicts.has(pair)) {
      const [value, meant] = [this.valueOf(own), this.valueOf(likely)!];
      const isShort = value !== null && Math.max(value.length, meant.length) <= LONGEST_TYPO;
      verdicts.set(pair, isShort && resembles(value.toString(), meant.toString()));
    }
    return verdicts.get(pair)!;
  }

  private intern({ view, starts, ends, columnCount }: RowBatch, row: number, column: number): number {
    return this.texts.intern(view, starts[row * columnCount + column]!, ends[row * columnCount + column]!);
  }

  private valueAt(at: number): Value {
    return this.valueOf(this.cells.items[at]!);
  }

  private valueOf(text: number): Value {
    const cell = this.texts.valueOf(text);
    return cell.length === 2 && isNull(viewOf(cell), 0, 2) ? null : unescapeCell(cell);
  }
}
