import { createHash, type Hash } from 'node:crypto';

export interface Block {
  first: number;
  last: number;
  /** The numbers between those two that no row has. */
  gaps: number[];
  digest: Buffer;
}

const BLOCK_BYTES = 2 ** 19;
const MAX_GAPS = 10_000;

/** Hashes stored rows in blocks, in a way that `f2.reconcile` can repeat in SQL with no key. */
export class BlockDigests {
  private readonly blocks: Block[] = [];
  private open?: Omit<Block, 'digest'> & { hash: Hash; bytes: number };

  /** Takes the rows numbered from `first` to `last`, which are above all earlier ones. */
  add(first: number, last: number, bytes: Uint8Array): void {
    if (this.open && this.open.gaps.length + first - this.open.last > MAX_GAPS) this.close();
    const block = (this.open ??= { first, last: first, gaps: [], hash: createHash('sha256'), bytes: 0 });
    for (let number = block.last + 1; number < first; number++) block.gaps.push(number);
    block.last = last;
    block.hash.update(bytes);
    if ((block.bytes += bytes.length) >= BLOCK_BYTES) this.close();
  }

  finish(): Block[] {
    this.close();
    return this.blocks;
  }

  private close(): void {
    if (!this.open) return;
    const { first, last, gaps, hash } = this.open;
    this.blocks.push({ first, last, gaps, digest: hash.digest() });
    this.open = undefined;
  }
}
