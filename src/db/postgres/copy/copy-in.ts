import type pg from 'pg';

const [COPY_DATA, COPY_DONE] = [0x64, 0x63];

function header(type: number, bodyBytes: number): Buffer {
  const bytes = Buffer.of(type, 0, 0, 0, 0);
  bytes.writeInt32BE(4 + bodyBytes, 1);
  return bytes;
}

/**
 * `COPY … FROM STDIN`, for `client.query`. Unlike pg-copy-streams, it leaves the connection fit for use when the server
 * turns a row down, so that a load can be tried within a savepoint.
 */
export class CopyIn implements pg.Submittable {
  /** Gives the number of rows that the server took, once the chunks are no longer being read. */
  readonly ended: Promise<number>;
  private settle!: (outcome: Promise<number>) => void;
  private sending: Promise<void> = Promise.resolve();
  private wake = (): void => undefined;
  private isOver = false;
  private rowCount = 0;

  /** `onBrokenChunks` must end the connection, since the server is left waiting. */
  constructor(
    private readonly statement: string,
    private readonly chunks: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
    private readonly onBrokenChunks: (error: unknown) => void,
  ) {
    this.ended = new Promise((resolve) => (this.settle = resolve));
  }

  submit(connection: pg.Connection): void {
    connection.query(this.statement);
  }

  // The driver calls the rest.

  handleCopyInResponse({ stream }: pg.Connection): void {
    this.sending = this.send(stream).catch(this.onBrokenChunks);
  }

  handleCommandComplete({ text }: { text: string }): void {
    if (text.startsWith('COPY ')) this.rowCount = Number(text.split(' ')[1]);
  }

  handleReadyForQuery(): void {
    this.settle(Promise.resolve(this.rowCount));
  }

  /** The server drops the data that is still on its way. */
  handleError(error: Error): void {
    this.isOver = true;
    this.wake();
    this.settle(this.sending.then(() => Promise.reject(error)));
  }

  private async send(socket: pg.Connection['stream']): Promise<void> {
    let drained: Promise<void> | undefined;
    // The next chunk is made while the last one leaves.
    for await (const chunk of this.chunks) {
      await drained;
      if (this.isOver) return;
      socket.write(header(COPY_DATA, chunk.length));
      drained = new Promise((resolve) => socket.write(chunk, (this.wake = () => resolve())));
    }
    if (!this.isOver) socket.write(header(COPY_DONE, 0));
  }
}
