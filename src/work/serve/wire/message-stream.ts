import type { Duplex } from 'node:stream';
import { fatal } from './errors.js';

/** The other side has gone. */
export class HungUp extends Error {}

const READ_AHEAD_BYTES = 256 * 1024;
const WRITE_BATCH_BYTES = 64 * 1024;

/** PostgreSQL's messages over a socket. It holds little more than the message in hand, in either direction. */
export class MessageStream {
  isClosed = false;
  private chunks: Buffer[] = [];
  private buffered = 0;
  private wanted = 0;
  private unsent: Buffer[] = [];
  private unsentBytes = 0;
  private readonly sleepers = new Set<() => void>();

  constructor(readonly socket: Duplex) {
    socket.on('data', this.onData).on('drain', this.wake);
    // The close that follows an error tells all that matters.
    socket.on('error', () => undefined);
    socket.on('close', () => {
      this.isClosed = true;
      this.wake();
    });
  }

  get hasUnread(): boolean {
    return this.buffered > 0;
  }

  /** The next message's type and whole length, without taking it. A client's first messages have no type. */
  async peek(isTyped = true): Promise<{ type: string; bytes: number }> {
    const typeBytes = Number(isTyped);
    await this.fill(typeBytes + 4);
    if (this.chunks[0]!.length < typeBytes + 4) this.chunks = [Buffer.concat(this.chunks)];
    const [first] = this.chunks as [Buffer];
    const length = first.readInt32BE(typeBytes);
    if (length < 4) throw fatal('08P01', 'invalid message length');
    return { type: first.toString('latin1', 0, typeBytes), bytes: typeBytes + length };
  }

  async next(mostBytes: number, isTyped = true): Promise<Buffer> {
    const { bytes } = await this.peek(isTyped);
    if (bytes > mostBytes) throw fatal('54000', `a message of ${bytes} bytes passes the limit of ${mostBytes}`);
    await this.fill(bytes);
    if (this.chunks[0]!.length < bytes) this.chunks = [Buffer.concat(this.chunks)];
    return this.take(bytes);
  }

  /** Passes the next `bytes` on as they come, or drops them. */
  async pipe(bytes: number, to: MessageStream | undefined): Promise<void> {
    while (bytes > 0) {
      if (this.buffered === 0) await this.fill(1);
      const piece = this.take(Math.min(bytes, this.chunks[0]!.length));
      bytes -= piece.length;
      to?.send(piece);
      if (to && to.unsentBytes >= WRITE_BATCH_BYTES) await to.flush();
    }
  }

  /** They leave with the next `flush`. */
  send(...messages: Uint8Array[]): void {
    for (const message of messages) {
      this.unsent.push(Buffer.from(message.buffer, message.byteOffset, message.length));
      this.unsentBytes += message.length;
    }
  }

  async flush(): Promise<void> {
    if (this.isClosed) throw new HungUp();
    if (this.unsentBytes > 0) this.socket.write(Buffer.concat(this.unsent));
    [this.unsent, this.unsentBytes] = [[], 0];
    while (this.socket.writableNeedDrain) await this.sleep();
  }

  /** Says the last words, as far as the other side takes them. */
  end(...messages: Uint8Array[]): void {
    if (!this.isClosed) this.socket.write(Buffer.concat([...this.unsent, ...messages]));
    if (this.socket.writableNeedDrain) this.socket.destroy();
    else this.socket.end(() => this.socket.destroy());
  }

  /** Leaves the socket to TLS. */
  detach(): Duplex {
    return this.socket.off('data', this.onData).off('drain', this.wake);
  }

  private readonly onData = (chunk: Buffer): void => {
    this.chunks.push(chunk);
    this.buffered += chunk.length;
    if (this.buffered >= Math.max(this.wanted, READ_AHEAD_BYTES)) this.socket.pause();
    this.wake();
  };

  private readonly wake = (): void => {
    for (const sleeper of this.sleepers) sleeper();
    this.sleepers.clear();
  };

  private sleep(): Promise<void> {
    if (this.isClosed) throw new HungUp();
    return new Promise((resolve) => this.sleepers.add(resolve));
  }

  private async fill(bytes: number): Promise<void> {
    this.wanted = bytes;
    while (this.buffered < bytes) {
      this.socket.resume();
      await this.sleep();
    }
  }

  private take(bytes: number): Buffer {
    const first = this.chunks[0]!;
    if (first.length === bytes) this.chunks.shift();
    else this.chunks[0] = first.subarray(bytes);
    this.buffered -= bytes;
    return first.subarray(0, bytes);
  }
}
