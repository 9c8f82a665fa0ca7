import { type Duplex, Readable } from 'node:stream';
import type pg from 'pg';
import { bufferOf, copyBytes, viewOf } from '../../../core/rows/bytes.js';

/** A message's type, and its length, which counts itself. */
const HEADER_BYTES = 5;
const LENGTH_BYTES = 4;
const COPY_DATA = 0x64;
/**
 * CopyOutResponse, the CommandComplete of a statement before the COPY, and the notices, settings and notifications that a
 * server may send at any time. The COPY's own CommandComplete comes after CopyDone, and so goes to the driver.
 */
const SKIPPED = new Set(Buffer.from('HCNSA'));
const CHUNK_BYTES = 320 * 1024;

/** Takes COPY's bytes out of the server's messages, of which there is one for each row. */
export class CopyMessages {
  private readonly header = viewOf(Buffer.alloc(HEADER_BYTES));
  private headerBytes = 0;
  private unreadBytes = 0;
  private isData = false;
  private chunk = viewOf(Buffer.allocUnsafeSlow(CHUNK_BYTES));
  private filled = 0;

  /** A chunk ends with a whole message, unless the message is too long for it. */
  constructor(private readonly onChunk: (chunk: Buffer) => void) {}

  /** Takes the server's next bytes, and overwrites them. When they end the COPY, it returns that message and the rest. */
  take(bytes: Buffer): Buffer | undefined {
    const view = viewOf(bytes);
    const end = bytes.length;
    for (let at = 0; at < end;) {
      if (this.unreadBytes > 0) {
        at = this.takeBody(view, at, Math.min(end, at + this.unreadBytes));
        continue;
      }
      if (this.headerBytes === 0) at = this.takeWholeRows(bytes, view, at);
      const count = Math.min(HEADER_BYTES - this.headerBytes, end - at);
      copyBytes(view, at, (at += count), this.header, this.headerBytes);
      if ((this.headerBytes += count) < HEADER_BYTES) break;
      this.headerBytes = 0;
      const type = this.header.getUint8(0);
      this.isData = type === COPY_DATA;
      this.unreadBytes = this.header.getUint32(1) - LENGTH_BYTES;
      if (this.unreadBytes < 0 || !(this.isData || SKIPPED.has(type))) {
        this.flush();
        return Buffer.concat([bufferOf(this.header), bytes.subarray(at)]);
      }
      if (this.filled + this.unreadBytes > CHUNK_BYTES) this.flush();
    }
    return undefined;
  }

  /** The usual case: closes the gaps between whole rows where they lie, and copies them at once. Returns how far it got. */
  private takeWholeRows(bytes: Buffer, view: DataView, first: number): number {
    const end = bytes.length;
    const limit = first + CHUNK_BYTES - this.filled;
    let [at, to] = [first, first];
    while (at + HEADER_BYTES <= end && view.getUint8(at) === COPY_DATA) {
      const start = at + HEADER_BYTES;
      const length = view.getInt32(at + 1) - LENGTH_BYTES;
      if (length < 0 || length > end - start || length > limit - to) break;
      bytes.copyWithin(to, start, (at = start + length));
      to += length;
    }
    this.filled += bytes.copy(bufferOf(this.chunk), this.filled, first, to);
    return at;
  }

  /** Returns how far it got. */
  private takeBody(view: DataView, start: number, end: number): number {
    if (this.isData) {
      if (this.filled === CHUNK_BYTES) this.flush();
      end = Math.min(end, start + CHUNK_BYTES - this.filled);
      copyBytes(view, start, end, this.chunk, this.filled);
      this.filled += end - start;
    }
    this.unreadBytes -= end - start;
    return end;
  }

  private flush(): void {
    if (this.filled === 0) return;
    this.onChunk(bufferOf(this.chunk).subarray(0, this.filled));
    this.chunk = viewOf(Buffer.allocUnsafeSlow(CHUNK_BYTES));
    this.filled = 0;
  }
}

/**
 * `COPY … TO STDOUT`, for `client.query`. Like pg-copy-streams it borrows the socket from the driver while the rows come,
 * but it makes no object for each row, which there costs more than all else that reading a row takes.
 */
export class CopyOut extends Readable implements pg.Submittable {
  private borrowed?: Duplex;

  constructor(private readonly statement: string) {
    super({ objectMode: true, highWaterMark: 4 });
  }

  submit(connection: pg.Connection): void {
    const socket = (this.borrowed = connection.stream);
    const drivers = socket.listeners('data') as ((bytes: Buffer) => void)[];
    const messages = new CopyMessages((chunk) => {
      if (!this.push(chunk)) socket.pause();
    });
    const onData = (bytes: Buffer): void => {
      const rest = messages.take(bytes);
      if (!rest) return;
      this.borrowed = undefined;
      for (const driver of drivers) socket.on('data', driver);
      socket.off('data', onData).resume();
      for (const driver of drivers) driver(rest);
    };
    socket.on('data', onData);
    for (const driver of drivers) socket.off('data', driver);
    connection.query(this.statement);
  }

  override _read(): void {
    this.borrowed?.resume();
  }

  // The driver calls the rest.

  handleError(error: Error): void {
    this.destroy(error);
  }

  /** It hands back only a message whose length is impossible. */
  handleCopyData(): void {
    this.destroy(new Error('the server sent a malformed message'));
  }

  handleCommandComplete(): void {
    // The rows are known to be all only once the server is ready again, with no error.
  }

  handleReadyForQuery(): void {
    this.push(null);
  }
}
