import { type ColumnSet, columnsOf } from '../fds/column-set.js';
import { ByteList, hashBytes, mixHash } from '../rows/bytes.js';
import { HashSet } from '../rows/hash-set.js';
import { indexesByKey, IntList, listAt } from '../rows/int-list.js';
import { Interner } from '../rows/interner.js';
import type { RowBatch } from '../rows/row-batch.js';
import type { MasClasses, TableClasses } from './classes.js';

class MasCollector {
  readonly allColumns: Int32Array;
  readonly wanted: HashSet;
  readonly columns: number[];
  readonly values = new Interner();
  readonly valueHashes = new IntList();
  /** One entry for each row found. */
  readonly found = { classes: new IntList(), members: new IntList() };

  constructor(
    readonly mas: ColumnSet,
    constants: ColumnSet,
    classHashes: Int32Array,
  ) {
    this.allColumns = Int32Array.from(columnsOf(mas));
    this.columns = columnsOf(mas & ~constants);
    this.wanted = new HashSet(classHashes);
  }

  finish(): MasClasses {
    const { mas, columns, values, found } = this;
    const byClass = indexesByKey(found.classes.toArray(), values.size);
    const [kept, starts, items, valueHashes] = [new IntList(), new IntList(), new IntList(), new IntList()];
    for (let value = 0; value < values.size; value++) {
      const entries = listAt(byClass, value);
      // A lone row only shared its hash with a class.
      if (entries.length < 2) continue;
      kept.push(value);
      starts.push(items.length);
      for (const entry of entries) items.push(found.members.items[entry]!);
      for (let at = 0; at < columns.length; at++)
        valueHashes.push(this.valueHashes.items[value * columns.length + at]!);
    }
    starts.push(items.length);
    const valuesOf = (classIndex: number): Buffer[] => {
      const packed = values.valueOf(kept.items[classIndex]!);
      let at = 0;
      return columns.map(() => packed.subarray(at + 4, (at += 4 + packed.readInt32BE(at))));
    };
    const members = { starts: starts.toArray(), items: items.toArray() };
    return { mas, columns, members, valueHashes: valueHashes.toArray(), valuesOf };
  }
}

/**
 * Finds the rows of the wanted classes as the table's rows go by. Hashes only pick the rows to look at: a class is
 * made of rows with the same bytes. Any part of a class is as good to the scheme as the whole, so it may stop early.
 */
export class ClassCollector {
  private readonly collectors: MasCollector[];
  /** The columns that any MAS holds. */
  private readonly hashed: number[];
  private readonly memberRows = new IntList();
  private readonly packed = new ByteList();

  /** `sources` gives each profiled column's place in the batches; `room` is in bytes. */
  constructor(
    wanted: Map<ColumnSet, Int32Array>,
    constants: ColumnSet,
    private readonly sources: readonly number[],
    private room: number,
  ) {
    this.collectors = Array.from(wanted, ([mas, hashes]) => new MasCollector(mas, constants, hashes));
    this.hashed = columnsOf([...wanted.keys()].reduce((all, mas) => all | mas, 0n));
  }

  get hasRoom(): boolean {
    return this.room > 0;
  }

  /** `indexes` are the rows' own, rising from batch to batch. */
  add(batch: RowBatch, indexes: Int32Array): void {
    const { view, starts, ends, columnCount } = batch;
    const hashes = new Int32Array(this.sources.length);
    for (let row = 0; row < batch.rowCount; row++) {
      for (const column of this.hashed) {
        const cell = row * columnCount + this.sources[column]!;
        hashes[column] = hashBytes(view, starts[cell]!, ends[cell]!);
      }
      for (const collector of this.collectors) {
        const { allColumns } = collector;
        let hash = 0;
        for (let at = 0; at < allColumns.length; at++) hash = mixHash(hash, hashes[allColumns[at]!]!);
        if (collector.wanted.has(hash)) this.collect(collector, batch, row, indexes[row]!, hashes);
      }
    }
  }

  finish(): TableClasses {
    return { byMas: this.collectors.map((collector) => collector.finish()), memberRows: this.memberRows.toArray() };
  }

  private collect(collector: MasCollector, batch: RowBatch, row: number, index: number, hashes: Int32Array): void {
    const { packed, memberRows } = this;
    const { columns, values, found } = collector;
    packed.length = 0;
    for (const column of columns) {
      const cell = row * batch.columnCount + this.sources[column]!;
      packed.appendInt32(batch.ends[cell]! - batch.starts[cell]!);
      packed.append(batch.view, batch.starts[cell]!, batch.ends[cell]!);
    }
    const before = values.size;
    found.classes.push(values.intern(packed.view, 0, packed.length));
    if (values.size > before) {
      for (const column of columns) collector.valueHashes.push(hashes[column]!);
      this.room -= packed.length + 4 * columns.length + 32;
    }
    if (memberRows.length === 0 || memberRows.items[memberRows.length - 1] !== index) memberRows.push(index);
    found.members.push(memberRows.length - 1);
    this.room -= 32;
  }
}
