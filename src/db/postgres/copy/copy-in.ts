import type pg from 'pg';
import { from as copyFrom } from 'pg-copy-streams';

/**
 * `COPY … FROM STDIN`. Returns the number of rows that the server took. If the server turns a row down, the connection
 * stays fit for use, so that a load can be tried within a savepoint. `onBrokenChunks` must end the connection.
 *
 * The stream is written to by hand. `pipeline` would destroy it after an error, and then it sends CopyFail: with our
 * error's text, which the server logs, or on a connection that it has already let go of, which throws.
 */
export async function copyIn(
  client: pg.Client,
  statement: string,
  chunks: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
  onBrokenChunks: (error: unknown) => void,
): Promise<number> {
  const stream = client.query(copyFrom(statement));
  const outcome: { error?: Error } = {};
  let wake = (): void => undefined;
  const untilCalled = (start: (done: () => void) => void): Promise<void> =>
    new Promise((resolve) => start((wake = () => resolve())));
  stream.on('error', (error) => {
    outcome.error = error;
    wake();
  });

  let sent: Promise<void> | undefined;
  try {
    // The next chunk is made while the last one leaves.
    for await (const chunk of chunks) {
      await sent;
      if (outcome.error) break;
      sent = untilCalled((done) => stream.write(chunk, done));
    }
  } catch (error) {
    onBrokenChunks(error);
    throw error;
  }
  await sent;
  if (!outcome.error) await untilCalled((done) => stream.end(done));
  if (outcome.error) throw outcome.error;
  return stream.rowCount;
}
