import { bufferOf, hashBytes, mixHash } from '../../rows/bytes.js';
import { IntList } from '../../rows/int-list.js';
import { pickRows, type RowBatch, sliceRows } from '../../rows/row-batch.js';
import { BUCKETS, Spool } from '../../rows/spill/spool.js';
import { type ColumnSet, columnsOf } from '../column-set.js';
import { type CodedTable, CodedTableBuilder } from '../memory/coded-table.js';
import type { Evidence } from '../proving/evidence.js';
import { DependencyCheck } from './dependency-check.js';
import { SharedPass } from './shared-pass.js';
import type { SpooledTable } from './spooled-table.js';
import { findSuspects, findSuspectsAround, forEachByHash, MOST_SUSPECTS, type Suspects } from './suspects.js';

/** The questions that share a pass over the spool. */
const OPEN_QUESTIONS = 12;
/** Coding a cell takes about this much memory. */
const BYTES_PER_CELL = 16;
/** A class that would stretch a part this many times over is not given whole. */
const MAX_PART_STRETCH = 4;
/** Past this share of the rows, listing the suspects saves too little. */
const SUSPECT_SHARE = 1 / 16;

export interface SpoolEvidenceOptions {
  /** What each open question may hold in memory. */
  roomBytes: number;
  knownKeys?: ColumnSet[];
  /** The rising positions of some rows. The answers may then leave out the pairs that hold none of them. */
  focus?: Int32Array;
}

function hashOfCells({ view, starts, ends, columnCount }: RowBatch, row: number, places: number[]): number {
  let hash = 0;
  for (const place of places)
    hash = mixHash(hash, hashBytes(view, starts[row * columnCount + place]!, ends[row * columnCount + place]!));
  return hash;
}

/** Answers the profiler from the rows that the agent has spooled. Hashes pick the rows, and their bytes are the answer. */
export class SpoolEvidence implements Evidence {
  readonly rowCount: number;
  readonly columnCount: number;
  readonly knownKeys: ColumnSet[];
  readonly concurrency = OPEN_QUESTIONS;
  private readonly passes: SharedPass;
  private readonly partRows: number;

  constructor(
    private readonly table: SpooledTable,
    private readonly options: SpoolEvidenceOptions,
  ) {
    this.rowCount = table.spool.rowCount;
    this.columnCount = table.columns.length;
    this.knownKeys = options.knownKeys ?? [];
    this.passes = new SharedPass(table);
    this.partRows = Math.ceil(options.roomBytes / BYTES_PER_CELL / this.columnCount);
  }

  async sample(rows: number): Promise<CodedTable> {
    const { spool, parse, columns, pause } = this.table;
    const sample = new CodedTableBuilder(columns);
    for (const chunk of spool.chunks()) {
      const batch = parse(chunk);
      sample.add(sliceRows(batch, 0, Math.min(batch.rowCount, rows - sample.rowCount)));
      if (sample.rowCount === rows) break;
      await pause();
    }
    return sample.build();
  }

  async slice(wantedRows: number, set: ColumnSet): Promise<CodedTable> {
    const rows = Math.min(wantedRows, this.partRows);
    const bound = (2 ** 32 * rows) / this.rowCount;
    const positions = new IntList();
    const note = (position: number): void => {
      if (positions.length < 2 * rows) positions.push(position);
    };
    await this.passes.inTurn(() => forEachByHash(this.table, set, { has: (hash) => hash >>> 0 < bound }, note));
    return this.fetch(positions.toArray());
  }

  async repeatedRows(set: ColumnSet, limit: number, onRows: (rows: CodedTable) => Promise<void>): Promise<boolean> {
    const { positions, complete } = await this.suspects(set, limit);
    // If the set cannot be settled, the rows serve only as examples.
    const taken = complete ? positions : positions.subarray(0, this.partRows);
    const whole = await this.fetchInParts(taken, set, onRows);
    return complete && whole;
  }

  async counterexamples(lhs: ColumnSet, rhs?: ColumnSet): Promise<CodedTable> {
    const { positions, complete } = await this.suspects(lhs, Math.min(MOST_SUSPECTS, SUSPECT_SHARE * this.rowCount));
    const buckets = this.partsFor(complete ? positions.length : this.rowCount);
    const check = new DependencyCheck(this.placesOf(lhs), this.placesOf(rhs ?? 0n), this.options.roomBytes, buckets);
    try {
      await this.passes.read(complete ? positions : undefined, (rows, cells, picked) => {
        for (const row of picked) check.add(cells, row, rows.positions[row]!);
      });
      return await this.rowsAt(() => check.finish(this.table.pause));
    } finally {
      check.close();
    }
  }

  /** The rows that `find` picks when its turn comes. */
  async rowsAt(find: () => Promise<Int32Array>): Promise<CodedTable> {
    return this.fetch(await this.passes.inTurn(find));
  }

  private suspects(set: ColumnSet, limit: number): Promise<Suspects> {
    const { table } = this;
    const { focus } = this.options;
    const varying = set & ~table.constants;
    return this.passes.inTurn(() =>
      focus ? findSuspectsAround(table, varying, limit, focus) : findSuspects(table, varying, limit),
    );
  }

  private placesOf(set: ColumnSet): number[] {
    return columnsOf(set).map((column) => this.table.columns[column]!);
  }

  private partsFor(rows: number): number {
    return Math.max(1, Math.min(BUCKETS, Math.ceil(rows / this.partRows)));
  }

  private async fetch(positions: Int32Array): Promise<CodedTable> {
    const coded = new CodedTableBuilder(this.table.columns);
    await this.passes.read(positions, (_, cells, picked) => coded.add(pickRows(cells, picked)));
    return coded.build();
  }

  /** Rows that agree on `set` come in the same part. Returns false if a part was too large to be given whole. */
  private async fetchInParts(
    positions: Int32Array,
    set: ColumnSet,
    onRows: (rows: CodedTable) => Promise<void>,
  ): Promise<boolean> {
    const [places, partCount] = [this.placesOf(set), this.partsFor(positions.length)];
    const mostRows = MAX_PART_STRETCH * Math.max(this.partRows, positions.length / partCount);
    const parts = new Spool(this.options.roomBytes, Infinity);
    try {
      await this.passes.read(positions, ({ view, starts }, cells, picked) => {
        for (const row of picked) {
          const part = partCount === 1 ? 0 : (hashOfCells(cells, row, places) >>> 8) % partCount;
          parts.add(part, 0, view, starts[row]!, starts[row + 1]!);
        }
      });
      let given = 0;
      await this.passes.inTurn(async () => {
        for (let part = 0; part < partCount; part++) {
          const rows = this.code(parts, part, mostRows);
          given += rows.rowCount;
          await onRows(rows);
          await this.table.pause();
        }
      });
      return given === positions.length;
    } finally {
      parts.close();
    }
  }

  private code(spool: Spool, bucket: number, mostRows: number): CodedTable {
    const coded = new CodedTableBuilder(this.table.columns);
    for (const { view } of spool.portions(bucket)) {
      if (coded.rowCount >= mostRows) break;
      coded.add(this.table.parse(bufferOf(view)));
    }
    return coded.build();
  }
}
