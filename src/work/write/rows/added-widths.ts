import { randomInt } from 'node:crypto';
import { lastOfCell } from '../../../core/format/cipher/packed-cells.js';
import type { RowFormat } from '../../../core/format/cipher/stored-row.js';
import { type LengthClass, lengthClassOf } from '../../../core/format/cipher/padding.js';
import { parseLines } from '../../../core/rows/copy-text.js';
import { bufferOf, ByteList } from '../../../core/rows/bytes.js';
import { listAt } from '../../../core/rows/int-list.js';
import { NumberSet } from '../../../core/rows/number-set.js';
import { BUCKETS, type Spool } from '../../../core/rows/spill/spool.js';
import { NONE, type Plan } from '../../../core/scheme/plan.js';

/** The fewest rows in the sample that witness pairs and filler take their lengths from. */
const LEAST_SAMPLE = 2 ** 16;
/** After this many sampled rows that do not fit, a pair's second row takes the lengths of its first. */
const TRIES = 256;

/** The length classes of some real rows, in the columns that have more than one. */
class RowLengths {
  rowCount = 0;
  private readonly classes = new ByteList();
  private readonly classed: number[];
  /** By column: its place in `classed`, or -1. */
  private readonly places: number[];
  private readonly padding: LengthClass[][];

  constructor(private readonly columns: RowFormat['columns']) {
    const padding = (this.padding = columns.map((column) => column.padding));
    this.classed = [...padding.keys()].filter((column) => padding[column]!.length > 1);
    this.places = padding.map((_, column) => this.classed.indexOf(column));
  }

  add(lines: Uint8Array): void {
    const { rowCount, columnCount, starts, ends } = parseLines(lines, this.padding.length);
    const lasts = this.classed.map((column) => lastOfCell(this.columns, column));
    for (let first = 0; first < rowCount * columnCount; first += columnCount) {
      this.classed.forEach((column, place) => {
        const length = ends[first + lasts[place]!]! - starts[first + column]!;
        this.classes.appendByte(lengthClassOf(this.padding[column]!, length));
      });
    }
    this.rowCount += rowCount;
  }

  width(row: number, column: number): number {
    const place = this.places[column]!;
    return this.padding[column]![place < 0 ? 0 : this.classes.view.getUint8(row * this.classed.length + place)]!.width;
  }
}

function addMembers(lengths: RowLengths, spool: Spool, memberRows: Int32Array): void {
  const members = NumberSet.of(spool.rowCount, memberRows);
  for (const { view } of spool.select((_, index) => members.has(index))) lengths.add(bufferOf(view));
}

/** Rows went to buckets at random, so whole buckets are a fair sample. */
function addSample(lengths: RowLengths, spool: Spool, size: number): void {
  const wanted = lengths.rowCount + size;
  for (let bucket = 0; bucket < BUCKETS && lengths.rowCount < wanted; bucket++)
    for (const { view } of spool.portions(bucket)) lengths.add(bufferOf(view));
}

/**
 * By piece: the class whose rows fit it. A fake piece follows a real one of its group, whose pieces all have the same
 * lengths. A witness pair has none.
 */
function modelClasses({ classes, groups }: Plan['pieces']): Int32Array {
  let [first, last] = [0, 0];
  return classes.map((own, piece) => {
    if (groups[piece] !== groups[first]) first = piece;
    if (own !== NONE) last = piece;
    return own !== NONE || groups[piece] === NONE ? own : classes[randomInt(first, last + 1)]!;
  });
}

/** By added row: its model, as a row of `lengths`. Those are the members, and from `firstSampled` on the sample. */
function drawModels(plan: Plan, profiled: number[], lengths: RowLengths, firstSampled: number): Int32Array {
  const classes = modelClasses(plan.pieces);
  const anyRow = (): number => randomInt(firstSampled, lengths.rowCount);
  const rowLike = (first: number, columns: number[]): number => {
    for (let tries = 0; tries < TRIES; tries++) {
      const row = anyRow();
      if (columns.every((at) => lengths.width(row, profiled[at]!) === lengths.width(first, profiled[at]!))) return row;
    }
    return first;
  };
  /** By piece: its last draw. */
  const drawn = new Int32Array(classes.length).fill(NONE);
  return plan.added.pieces.map((piece) => {
    if (piece === NONE) return anyRow();
    const { columns, members } = plan.sets[plan.pieces.sets[piece]!]!;
    const last = drawn[piece]!;
    if (classes[piece] === NONE) return (drawn[piece] = last === NONE ? anyRow() : rowLike(last, columns));
    // Members are in random order. Taking them in turn keeps a piece's added rows as unlike each other as real ones.
    const rows = listAt(members!, classes[piece]!);
    return rows[(drawn[piece] = last === NONE ? randomInt(rows.length) : (last + 1) % rows.length)]!;
  });
}

/** The padded width of a fake cell, by the added row's index in the plan. */
export type AddedWidths = (index: number, column: number) => number;

/**
 * Lengths that go together in real rows must do so in added ones, or they would give those away. So each added row
 * has a *model*, a real row drawn at random from those that fit its piece, and takes all its length classes from it.
 */
export function drawAddedWidths(
  spool: Spool,
  plan: Plan,
  columns: RowFormat['columns'],
  profiled: number[],
): AddedWidths {
  if (plan.added.pieces.length === 0 || columns.every(({ padding }) => padding.length === 1))
    return (_, column) => columns[column]!.padding[0]!.width;
  const lengths = new RowLengths(columns);
  if (plan.groups.kept > 0) addMembers(lengths, spool, plan.memberRows);
  const firstSampled = lengths.rowCount;
  addSample(lengths, spool, Math.max(LEAST_SAMPLE, plan.counts.filler + plan.counts.falsePositive));
  const models = drawModels(plan, profiled, lengths, firstSampled);
  return (index, column) => lengths.width(models[index]!, column);
}
