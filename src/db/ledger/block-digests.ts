import crypto, { createHash, type Hash } from 'node:crypto';
import { TAG_BYTES } from '../../core/format/cipher/cmac.js';
import { endOfRow } from '../../core/format/cipher/stored-row.js';
import { ByteList, copyBytes, viewOf } from '../../core/rows/bytes.js';
import { type Chunk, ChunkStore } from '../../core/rows/spill/chunk-store.js';

export const ROW_HASH_BYTES = 16;
export const ROW_DIGEST_BYTES = 8;

export interface BlockSpan {
  first: number;
  last: number;
  /** The numbers between those two that no row has. */
  gaps: number[];
}

export interface Block extends BlockSpan {
  /** Of all its rows, unless some have since been deleted. */
  digest?: Buffer;
  /** For each number of the span: its stored row's hash, and a real row's keyed digest. Zeros stand for none. */
  rows?: { hashes: Buffer; digests: Buffer };
}

/** Stored rows with numbers that follow one another. */
export interface NumberedRows {
  first: number;
  /** By row: negative for an added one. */
  marks: Int32Array;
  bytes: Uint8Array;
  /** The real rows' keyed digests, end to end. */
  digests: DataView;
}

const BLOCK_BYTES = 2 ** 19;
const MAX_GAPS = 10_000;
const HELD_BYTES = 32 * 2 ** 20;

/** The one-shot function takes half the time, but came only with Node 20.12. */
const sha256: (bytes: Uint8Array) => string =
  typeof crypto.hash === 'function'
    ? (bytes) => crypto.hash('sha256', bytes, 'binary')
    : (bytes) => createHash('sha256').update(bytes).digest('binary');

class OpenBlock implements BlockSpan {
  last: number;
  readonly gaps: number[] = [];
  readonly hash: Hash = createHash('sha256');
  bytes = 0;
  readonly hashes = new ByteList();
  readonly digests = new ByteList();

  constructor(readonly first: number) {
    this.last = first - 1;
  }

  addEntries({ first, marks, bytes, digests }: NumberedRows): void {
    const zerosUpTo = (list: ByteList, width: number): Buffer => {
      const end = list.reserve(width * (first + marks.length - this.first) - list.length);
      return list
        .bytes()
        .fill(0, end)
        .subarray(width * (first - this.first));
    };
    const [hashes, kept] = [zerosUpTo(this.hashes, ROW_HASH_BYTES), viewOf(zerosUpTo(this.digests, ROW_DIGEST_BYTES))];
    const view = viewOf(bytes);
    for (let row = 0, start = 0, real = 0; row < marks.length; row++) {
      const end = endOfRow(view, start);
      const hash = sha256(bytes.subarray(start, end));
      for (let at = 0; at < ROW_HASH_BYTES; at++) hashes[ROW_HASH_BYTES * row + at] = hash.charCodeAt(at);
      start = end;
      if (marks[row]! < 0) continue;
      copyBytes(digests, TAG_BYTES * real, TAG_BYTES * real++ + ROW_DIGEST_BYTES, kept, ROW_DIGEST_BYTES * row);
    }
  }
}

/** Hashes stored rows in blocks, in a way that `f2.reconcile` can repeat in SQL with no key. */
export class BlockDigests {
  private readonly blocks: (Omit<Block, 'rows'> & { rows?: { hashes: Chunk; digests: Chunk } })[] = [];
  private readonly store = new ChunkStore(HELD_BYTES);
  private open?: OpenBlock;

  /** With `byRow` it also keeps what a later delta needs of each row. `alsoTake` sees the rows that it is given. */
  constructor(
    private readonly byRow: boolean,
    public alsoTake?: (rows: NumberedRows) => void,
  ) {}

  /** Takes rows whose numbers are above all earlier ones. */
  add(rows: NumberedRows): void {
    const { first, marks, bytes } = rows;
    this.alsoTake?.(rows);
    if (this.open && this.open.gaps.length + first - this.open.last > MAX_GAPS) this.closeBlock();
    const block = (this.open ??= new OpenBlock(first));
    for (let number = block.last + 1; number < first; number++) block.gaps.push(number);
    block.last = first + marks.length - 1;
    block.hash.update(bytes);
    if (this.byRow) block.addEntries(rows);
    if ((block.bytes += bytes.length) >= BLOCK_BYTES) this.closeBlock();
  }

  *finish(): Generator<Block> {
    this.closeBlock();
    const { store } = this;
    for (const { rows, ...block } of this.blocks)
      yield { ...block, rows: rows && { hashes: store.get(rows.hashes), digests: store.get(rows.digests) } };
  }

  close(): void {
    this.store.close();
  }

  private closeBlock(): void {
    if (!this.open) return;
    const { first, last, gaps, hash, hashes, digests } = this.open;
    const rows = this.byRow
      ? { hashes: this.store.put(hashes.bytes()), digests: this.store.put(digests.bytes()) }
      : undefined;
    this.blocks.push({ first, last, gaps, digest: hash.digest(), rows });
    this.open = undefined;
  }
}
