import { createHash, randomInt } from 'node:crypto';
import { bufferOf } from '../../rows/bytes.js';
import { NumberSet } from '../../rows/number-set.js';
import { cellAt } from '../../rows/row-batch.js';
import type { SpooledTable } from '../spooled/spooled-table.js';
import { hashesAt, NULL_HASH, type Pair, PairDrawer, twoOf } from './draw-pairs.js';
import { AGREEMENT, NearSample } from './sample.js';

/** A column with fewer rows that repeat a value gets no pairs: they would describe those few rows. */
const LEAST_ROWS = 20;
/** With this many rows, a column of unique values has about one collision of its 32-bit hashes. */
const COLLIDING_ROWS = 2 ** 16;
const SPARE_PAIRS = 8;
const LONGEST_COMPARED = 32;

type SampledTable = Pick<SpooledTable, 'spool' | 'parse' | 'columns' | 'hashes' | 'pause'>;

/** Drops the pairs whose cells share only a hash. Left in, they would be all the pairs of a large table's key. */
async function withoutCollisions(table: SampledTable, drawn: Pair[][]): Promise<Pair[][]> {
  const wanted = new NumberSet(table.hashes.rowCount + 1);
  const columnsAt = new Map<number, number[]>();
  drawn.forEach((pairs, column) => {
    for (const position of new Set(pairs.flat())) {
      if (wanted.add(position)) columnsAt.set(position, []);
      columnsAt.get(position)!.push(column);
    }
  });
  const cells = drawn.map(() => new Map<number, string>());
  for (const { view, positions } of table.spool.select((position) => wanted.has(position))) {
    const batch = table.parse(bufferOf(view));
    positions.forEach((position, row) => {
      for (const column of columnsAt.get(position)!) {
        const cell = cellAt(batch, row, table.columns[column]!);
        const short = cell.length < LONGEST_COMPARED ? cell : createHash('sha256').update(cell).digest();
        cells[column]!.set(position, short.toString('latin1'));
      }
    });
    await table.pause();
  }
  return drawn.map((pairs, column) => pairs.filter(([a, b]) => cells[column]!.get(a) === cells[column]!.get(b)));
}

/** `pairs` are by their place in the sample, which has gaps. */
async function recordPatterns(table: SampledTable, sample: NearSample, pairs: Map<number, Pair>): Promise<void> {
  const positions = Int32Array.from(new Set([...pairs.values()].flat())).sort();
  const places = new Map(Array.from(positions, (position, place) => [position, place]));
  const numbers = Int32Array.from(pairs.keys());
  const firsts = Int32Array.from(pairs.values(), ([first]) => places.get(first)!);
  const seconds = Int32Array.from(pairs.values(), ([, second]) => places.get(second)!);
  for (let column = 0; column < sample.columnCount; column++) {
    const hashes = hashesAt(table.hashes, column, positions);
    for (let at = 0; at < numbers.length; at++) {
      const a = hashes[firsts[at]!]!;
      const b = hashes[seconds[at]!]!;
      if (a !== NULL_HASH && b !== NULL_HASH)
        sample.record(numbers[at]!, column, a === b ? AGREEMENT.equal : AGREEMENT.different);
    }
    await table.pause();
  }
}

/**
 * Every pair is drawn by itself, with cryptographic randomness, so that their order says nothing. `places` are those of
 * the profiled columns in the stored table.
 */
export async function drawSample(table: SampledTable, places: number[]): Promise<NearSample> {
  const sample = NearSample.blank(places);
  const { rowCount } = table.hashes;
  if (rowCount < LEAST_ROWS) return sample;
  const drawer = new PairDrawer(table.hashes);
  const drawn: Pair[][] = [];
  for (let column = 0; column < sample.columnCount; column++) {
    drawn.push(drawer.draw(column, sample.pairsPerColumn, rowCount < COLLIDING_ROWS ? 1 : SPARE_PAIRS));
    await table.pause();
  }
  const pairs = new Map<number, Pair>();
  (await withoutCollisions(table, drawn)).forEach((agreeing, column) => {
    if (new Set(agreeing.flat()).size < LEAST_ROWS) return;
    sample.markHasPairs(column);
    const { first, end } = sample.pairsOf(column);
    for (let pair = first; pair < end; pair++)
      pairs.set(pair, agreeing[pair - first] ?? agreeing[randomInt(agreeing.length)]!);
  });
  for (let pair = sample.randomPairs.first; pair < sample.randomPairs.end; pair++) {
    const [a, b] = twoOf(rowCount);
    pairs.set(pair, [a + 1, b + 1]);
  }
  await recordPatterns(table, sample, pairs);
  return sample;
}
