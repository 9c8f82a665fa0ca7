import { bufferOf, wordsOf } from '../rows/bytes.js';
import { IntList } from '../rows/int-list.js';
import { type Chunk, ChunkStore } from '../rows/spill/chunk-store.js';

const HELD_BYTES = 16 * 2 ** 20;
/** The piles' unfinished chunks take about this much together. */
const OPEN_WORDS = 2 ** 22;
const CHUNK_WORDS = { least: 2 ** 12, most: 2 ** 14 };
/** So many distinct records are counted in memory at a time. */
const PILE_RECORDS = 2 ** 17;

export function pilesFor(recordCount: number): number {
  return Math.max(1, Math.ceil(recordCount / PILE_RECORDS));
}

/** Records of 32-bit words, sorted into piles. What does not fit in memory goes to an encrypted scratch file. */
export class RecordPiles {
  private readonly store = new ChunkStore(HELD_BYTES);
  private readonly piles: { open: IntList; full: Chunk[] }[];
  private readonly chunkWords: number;

  constructor(readonly pileCount: number) {
    this.piles = Array.from({ length: pileCount }, () => ({ open: new IntList(), full: [] }));
    this.chunkWords = Math.max(CHUNK_WORDS.least, Math.min(CHUNK_WORDS.most, OPEN_WORDS / pileCount));
  }

  add(pile: number, record: Int32Array): void {
    const { open, full } = this.piles[pile]!;
    if (open.length + record.length > this.chunkWords) {
      full.push(this.store.put(bufferOf(open.toArray())));
      open.length = 0;
    }
    const at = open.reserve(record.length);
    const { items } = open;
    for (let word = 0; word < record.length; word++) items[at + word] = record[word]!;
  }

  /** A pile's records in the order in which they came, in chunks of whole records. */
  *read(pile: number): Generator<Int32Array> {
    const { open, full } = this.piles[pile]!;
    for (const chunk of full) yield wordsOf(this.store.get(chunk));
    yield open.toArray();
  }

  close(): void {
    this.store.close();
  }
}
