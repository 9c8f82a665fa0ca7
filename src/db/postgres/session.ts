import type pg from 'pg';
import Cursor from 'pg-cursor';
import { commitUnknown, F2Error } from '../../core/errors.js';
import { copyIn } from './copy/copy-in.js';
import { CopyOut } from './copy/copy-out.js';
import { fromServer, type Side, translateError } from './server-errors.js';
import { compile, type Sql, type Statement } from './sql.js';

const PARSERS = new Map<number, (text: string) => unknown>([
  [16, (text) => text === 't'],
  [17, (text) => Buffer.from(text.slice(2), 'hex')],
  ...[20, 21, 23, 26, 700, 701].map((oid) => [oid, Number] as const),
  ...[114, 3802].map((oid) => [oid, (text: string) => JSON.parse(text) as unknown] as const),
]);
/** Our own parsers, since the caller's program may have changed the driver's global ones. Arrays travel as JSON. */
const types = { getTypeParser: (oid: number) => PARSERS.get(oid) ?? String };

const TEXT_BATCH_ROWS = 5000;

export interface TextRows {
  rows: (string | null)[][];
  fields: { name: string; dataTypeID: number; dataTypeModifier: number }[];
}

/**
 * One connection. Every wait on it ends when the connection is lost or the job is aborted, and every error
 * that leaves it is free of cell values.
 */
export class Session {
  /** Whether a transaction is open, or may be. */
  inTransaction = false;
  private failure?: Error;
  private released = false;
  private readonly waiting = new Set<(error: Error) => void>();
  private readonly onError = (error: unknown): void => this.destroy(translateError(this.side, error));
  private readonly onAbort = (): void => this.destroy(this.signal.reason as Error);

  constructor(
    readonly side: Side,
    /** For reading how it connected. Queries go through the session. */
    readonly client: pg.Client,
    private readonly signal: AbortSignal,
    /** Gives a pool's client back. */
    private readonly release?: (destroy: boolean) => void,
  ) {
    client.on('error', this.onError);
    signal.addEventListener('abort', this.onAbort);
    if (signal.aborted) this.onAbort();
  }

  /** Where the connection goes, as the owner configured it. */
  get endpoint(): { host: string; port: number; database: string; user: string } {
    const { host, port, database = '', user = '' } = this.client;
    return { host, port, database, user };
  }

  /** False once the connection is lost, or was given up in the middle of a COPY. */
  get isUsable(): boolean {
    return !this.failure && !this.released;
  }

  get address(): string {
    const { host, port, database } = this.endpoint;
    return `${host}:${port}/${database}`;
  }

  async query<Row>(query: Statement<Row>): Promise<Row[]> {
    const { sql: text, parameters } = compile(query);
    const result = await this.guard(() => this.client.query({ text, values: [...parameters], types }));
    return result.rows as Row[];
  }

  async one<Row>(query: Statement<Row>): Promise<Row> {
    const [row] = await this.query(query);
    if (!row) throw translateError(this.side, new Error('a query returned no row'));
    return row;
  }

  /** Runs statements that take no parameters, in one round trip. Returns the number of rows that each touched. */
  async run(statements: string): Promise<(number | null)[]> {
    const results = await this.guard(() => this.client.query({ text: statements, types }));
    return [results].flat().map(({ rowCount }) => rowCount);
  }

  async execute(statements: string): Promise<void> {
    await this.run(statements);
  }

  async commit(): Promise<void> {
    const { command } = await this.guard(() => this.client.query('COMMIT'));
    this.inTransaction = false;
    if (command !== 'COMMIT') {
      throw new F2Error(this.side, 'SERVER_ERROR', `The ${this.side} rolled the work back.`, 'Run the command again.');
    }
  }

  async rollBack(): Promise<void> {
    await this.execute('ROLLBACK');
    this.inTransaction = false;
  }

  /** Runs `last` and commits. The caller's signal no longer cuts it short, which would leave the outcome unknown. */
  async commitRegardless(last: string): Promise<void> {
    this.signal.throwIfAborted();
    this.signal.removeEventListener('abort', this.onAbort);
    await this.execute(last);
    try {
      await this.commit();
    } catch (error) {
      // A server that still answers has refused the commit. One that does not may have made it.
      const stillAnswers = await this.execute('SELECT').then(
        () => true,
        () => false,
      );
      throw stillAnswers || !(error instanceof F2Error) ? error : commitUnknown(this.side, error);
    }
  }

  async *cursor<Row>(query: Statement<Row>, batchRows: number): AsyncGenerator<Row[]> {
    const { sql: text, parameters } = compile(query);
    const cursor = this.client.query(new Cursor<Row>(text, [...parameters], { types }));
    try {
      for (let rows; (rows = await this.guard(() => cursor.read(batchRows))).length > 0;) yield rows;
    } finally {
      if (!this.failure) await this.guard(() => cursor.close());
    }
  }

  /** For a user's query: its rows as text, in batches. `explain` may word the server's errors, since they are about that query. */
  async *textRows(
    text: string,
    values: (string | null)[],
    explain: (error: pg.DatabaseError) => Error,
  ): AsyncGenerator<TextRows> {
    const cursor = this.client.query(
      new Cursor<(string | null)[]>(text, values, { rowMode: 'array', types: { getTypeParser: () => String } }),
    );
    const read = (): Promise<TextRows> =>
      new Promise((resolve, reject) => {
        cursor.read(TEXT_BATCH_ROWS, (error, rows, result) => {
          if (error) reject(fromServer(error) ? explain(error) : error);
          else resolve({ rows, fields: result.fields });
        });
      });
    for (let batch; ;) {
      yield (batch = await this.guard(read));
      if (batch.rows.length < TEXT_BATCH_ROWS) return;
      if ((cursor as unknown as { state: string }).state === 'done') return;
    }
  }

  async *copyOut(statement: Sql): AsyncGenerator<Buffer> {
    if (this.failure) throw this.failure;
    const stream = this.client.query(new CopyOut(compile(statement).sql));
    // The stream drops its buffers on an error, and must not be read again.
    stream.on('error', () => stream.destroy());
    const chunks = stream[Symbol.asyncIterator]() as AsyncIterator<Buffer>;
    let finished = false;
    try {
      for (let next; !(next = await this.guard(() => chunks.next())).done;) yield next.value;
      finished = true;
    } finally {
      // After an abandoned COPY the driver would hang on the next query.
      if (!finished) this.destroy();
    }
  }

  /** Returns the number of rows that the server took. */
  async copyIn(statement: Sql, chunks: AsyncIterable<Uint8Array> | Iterable<Uint8Array>): Promise<number> {
    // Hanging up aborts the COPY without sending our error's text to the server's log.
    const hangUp = (error: unknown): void => this.destroy(error as Error);
    return this.guard(() => copyIn(this.client, compile(statement).sql, chunks, hangUp));
  }

  /** Ends the session. An open transaction is rolled back, and its locks are free when this returns. */
  async close(): Promise<void> {
    if (this.inTransaction && this.waiting.size === 0) await this.rollBack().catch(() => undefined);
    if (this.inTransaction || this.waiting.size > 0) this.destroy();
    if (this.released) return;
    this.released = true;
    this.signal.removeEventListener('abort', this.onAbort);
    if (this.release) {
      this.client.off('error', this.onError);
      this.release(false);
    } else void this.client.end();
  }

  private destroy(reason?: Error): void {
    this.failure ??= reason ?? translateError(this.side, new Error('it was closed'));
    for (const reject of this.waiting) reject(this.failure);
    if (this.released) return;
    this.released = true;
    this.signal.removeEventListener('abort', this.onAbort);
    this.client.connection.stream.destroy();
    this.release?.(true);
  }

  private guard<T>(work: () => Promise<T>): Promise<T> {
    return new Promise<T>((resolve, reject) => {
      if (this.failure) throw this.failure;
      this.waiting.add(reject);
      void work().then(
        (result) => {
          this.waiting.delete(reject);
          resolve(result);
        },
        (error: unknown) => {
          this.waiting.delete(reject);
          reject(this.failure ?? translateError(this.side, error));
        },
      );
    });
  }
}
