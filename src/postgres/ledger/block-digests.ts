import { subtle } from 'node:crypto';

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
  private readonly blocks: Promise<Block>[] = [];
  private open?: Omit<Block, 'digest'> & { parts: Uint8Array[]; bytes: number };

  /** Takes the rows numbered from `first` to `last`, which are above all earlier ones. */
  add(first: number, last: number, bytes: Uint8Array): void {
    if (this.open && this.open.gaps.length + first - this.open.last > MAX_GAPS) this.close();
    const block = (this.open ??= { first, last: first, gaps: [], parts: [], bytes: 0 });
    for (let number = block.last + 1; number < first; number++) block.gaps.push(number);
    block.last = last;
    // A small part is copied, so that it does not keep its whole batch alive.
    block.parts.push(bytes.length < BLOCK_BYTES / 2 ? Buffer.from(bytes) : bytes);
    if ((block.bytes += bytes.length) >= BLOCK_BYTES) this.close();
  }

  finish(): Promise<Block[]> {
    this.close();
    return Promise.all(this.blocks);
  }

  private close(): void {
    if (!this.open) return;
    const { first, last, gaps, parts } = this.open;
    // This one runs on another thread, beside the encryption of the next rows.
    const hashing = subtle.digest('SHA-256', parts.length === 1 ? parts[0]! : Buffer.concat(parts));
    this.blocks.push(hashing.then((digest) => ({ first, last, gaps, digest: Buffer.from(digest) })));
    this.open = undefined;
  }
}
