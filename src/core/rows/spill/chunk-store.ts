import { type Extent, ScratchFile } from './scratch-file.js';

export type Chunk = Buffer | Extent;

/** Keeps chunks of bytes: in memory while there is room, and from then on in a scratch file. */
export class ChunkStore {
  private file?: ScratchFile;

  constructor(private roomBytes: number) {}

  put(bytes: Buffer): Chunk {
    this.roomBytes -= bytes.length;
    return this.roomBytes >= 0 ? Buffer.from(bytes) : (this.file ??= new ScratchFile()).append(bytes);
  }

  get(chunk: Chunk): Buffer {
    return Buffer.isBuffer(chunk) ? chunk : this.file!.read(chunk);
  }

  close(): void {
    this.file?.close();
    this.file = undefined;
  }
}
