import { type Extent, ScratchFile } from './scratch-file.js';

const HELD_BYTES = 16 * 2 ** 20;

/** Keeps a stream of bytes so that it can be gone through again. All but its start goes to a scratch file. */
export class Recording {
  private readonly held: Buffer[] = [];
  private readonly spilled: Extent[] = [];
  private heldBytes = 0;
  private file?: ScratchFile;

  async *record(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
    for await (const chunk of chunks) {
      this.heldBytes += chunk.length;
      if (this.heldBytes <= HELD_BYTES) this.held.push(chunk);
      else this.spilled.push((this.file ??= new ScratchFile()).append(chunk));
      yield chunk;
    }
  }

  *replay(): Generator<Buffer> {
    yield* this.held;
    for (const extent of this.spilled) yield this.file!.read(extent);
  }

  close(): void {
    this.file?.close();
    this.file = undefined;
  }
}
