import { randomBytes } from 'node:crypto';
import { Cmac, TAG_BYTES } from '../format/cipher/cmac.js';
import { LEAST_WIDTH } from '../format/cipher/padding.js';
import { KEY_BYTES } from '../format/cipher/run-keys.js';
import { LENGTH_BYTES } from '../format/cipher/stored-row.js';
import { viewOf } from '../rows/bytes.js';
import { indexesByKey, IntList, type Lists } from '../rows/int-list.js';
import { Interner } from '../rows/interner.js';
import type { RowBatch } from '../rows/row-batch.js';
import { pilesFor, RecordPiles } from './record-piles.js';

/** Some distinct ciphertexts of one column. */
export interface Ciphertexts {
  /** The stored rows that hold each, counted from 0. */
  rows: Lists;
  lengths: Int32Array;
  /** How many of its rows are real. With none, it has no plaintext. */
  realRows: Int32Array;
  /** Two words for each: a digest of its plaintext. */
  plaintexts: Int32Array;
}

/** A cell's record is its first 12 bytes, and then these. An added row's index is inverted. */
const [LENGTH, ROW, PLAINTEXT, RECORD_WORDS] = [3, 4, 5, 7];

/**
 * Takes a stored table's cells in one pass, and gives them back gathered by ciphertext, a part at a time. Cells are
 * equal when their first 12 bytes are. A plaintext is kept as 64 bits of a keyed digest: were two to collide, a guess could
 * only look better than it is.
 */
export class CellLog {
  rowCount = 0;
  private readonly partCount: number;
  private readonly piles: RecordPiles;
  private readonly digest = new Cmac(randomBytes(KEY_BYTES));

  constructor(
    readonly columnCount: number,
    expectedRows: number,
  ) {
    this.partCount = pilesFor(expectedRows);
    this.piles = new RecordPiles(columnCount * this.partCount);
  }

  /** Takes stored rows, with the values and marks that `openRows` found in them. */
  add(fields: RowBatch, values: RowBatch, marks: Int32Array): void {
    const { partCount, piles } = this;
    const { view, starts, ends } = fields;
    const valueEnds = values.ends.map((end, cell) => Math.max(end, values.starts[cell]!));
    const digests = this.digest.tags(values.view, values.starts, valueEnds);
    const record = new Int32Array(RECORD_WORDS);
    for (let row = 0, cell = 0; row < fields.rowCount; row++, this.rowCount++) {
      record[ROW] = marks[row]! < 0 ? ~this.rowCount : this.rowCount;
      for (let column = 0, field = row * fields.columnCount; column < values.columnCount; column++, field++, cell++) {
        const start = starts[field]! + LENGTH_BYTES;
        for (let word = 0; word < LENGTH; word++) record[word] = view.getInt32(start + 4 * word);
        record[LENGTH] = ends[field]! - start;
        record[PLAINTEXT] = digests.getInt32(TAG_BYTES * cell);
        record[PLAINTEXT + 1] = digests.getInt32(TAG_BYTES * cell + 4);
        piles.add(column * partCount + ((record[0]! >>> 1) % partCount), record);
      }
    }
  }

  *ciphertexts(column: number): Generator<Ciphertexts> {
    for (let part = 0; part < this.partCount; part++) yield gather(this.piles.read(column * this.partCount + part));
  }

  close(): void {
    this.piles.close();
  }
}

function gather(chunks: Iterable<Int32Array>): Ciphertexts {
  const heads = new Interner();
  const cells = { ciphertexts: new IntList(), rows: new IntList() };
  const [lengths, realRows, plaintexts] = [new IntList(), new IntList(), new IntList()];
  for (const words of chunks) {
    const view = viewOf(words);
    for (let at = 0; at < words.length; at += RECORD_WORDS) {
      // A ciphertext is random, so a word of it is a hash.
      const index = heads.intern(view, 4 * at, 4 * at + LEAST_WIDTH, words[at + 1]);
      if (index === lengths.length) {
        lengths.push(words[at + LENGTH]!);
        realRows.push(0);
        plaintexts.reserve(2);
      }
      const row = words[at + ROW]!;
      cells.ciphertexts.push(index);
      cells.rows.push(row < 0 ? ~row : row);
      if (row < 0) continue;
      realRows.items[index]!++;
      plaintexts.items[2 * index] = words[at + PLAINTEXT]!;
      plaintexts.items[2 * index + 1] = words[at + PLAINTEXT + 1]!;
    }
  }
  const rows = indexesByKey(cells.ciphertexts.toArray(), heads.size);
  for (let at = 0; at < rows.items.length; at++) rows.items[at] = cells.rows.items[rows.items[at]!]!;
  return { rows, lengths: lengths.toArray(), realRows: realRows.toArray(), plaintexts: plaintexts.toArray() };
}
