import { type Chunk, ChunkStore } from './chunk-store.js';

const HELD_BYTES = 16 * 2 ** 20;

/** Keeps a stream of bytes so that it can be gone through again. */
export class Recording {
  private readonly store = new ChunkStore(HELD_BYTES);
  private readonly chunks: Chunk[] = [];

  add(chunk: Buffer): void {
    this.chunks.push(this.store.put(chunk));
  }

  async *record(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
    for await (const chunk of chunks) {
      this.add(chunk);
      yield chunk;
    }
  }

  *replay(): Generator<Buffer> {
    for (const chunk of this.chunks) yield this.store.get(chunk);
  }

  close(): void {
    this.store.close();
  }
}
