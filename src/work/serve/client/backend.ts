import net from 'node:net';
import type pg from 'pg';
import type { TextRows } from '../../../db/postgres/session.js';
import { SERVE_LIMITS } from '../limits.js';
import { fatal, sqlError, WireError } from '../wire/errors.js';
import { HungUp, MessageStream } from '../wire/message-stream.js';
import { columnsOf, cString, Fields, fieldsOfError, int16, int32, message } from '../wire/messages.js';

/** A statement of our own. */
export interface OwnStatement {
  text: string;
  values?: (string | null)[];
  /** In place of `values`: the parameters' types as a Parse has them, and their formats and values as a Bind has. */
  raw?: { types: Buffer; parameters: Buffer };
}

export class BackendLost extends Error {}

/** The settings that the server reports by itself. The driver has taken their first values. */
const REPORTED = `{server_version,server_encoding,client_encoding,application_name,default_transaction_read_only,in_hot_standby,
  is_superuser,session_authorization,DateStyle,IntervalStyle,TimeZone,integer_datetimes,standard_conforming_strings}`;
const SWAP_SETTINGS = `SELECT key, pg_catalog.current_setting(key), pg_catalog.set_config(key, value, true)
  FROM pg_catalog.json_each_text($1)`;
const ENCODINGS: Record<string, BufferEncoding | undefined> = { UTF8: 'utf8', LATIN1: 'latin1' };
const CANCEL_REQUEST = 80877102;
/** Ours have a name, so that the client's unnamed statement and portal outlive them. */
const OWN = cString('_f2_own');
const CLOSE_OWN = ['P', 'S'].map((kind) => message('C', Buffer.from(kind), OWN));
const SYNC = message('S');
const FLUSH = message('H');

/** One client's connection to the scratch database. The driver logs in, and then hands its socket over. */
export class Backend {
  /** `I` is idle, `T` in a transaction, and `E` in a failed one. */
  status = 'I';
  readonly parameters = new Map<string, string>();
  /** The client's statements that have been prepared here. */
  readonly prepared = new Set<string>();
  /** The last RowDescription that was relayed. */
  description?: Buffer;
  private isSynced = true;
  private readonly stream: MessageStream;

  private constructor(private readonly driver: pg.Client) {
    this.stream = new MessageStream(driver.connection.stream.removeAllListeners('data'));
  }

  static async over(driver: pg.Client): Promise<Backend> {
    const backend = new Backend(driver);
    const text =
      'SELECT name, pg_catalog.current_setting(name, true) FROM pg_catalog.unnest($1::pg_catalog.text[]) AS name';
    const [reported] = await backend.run([{ text, values: [REPORTED] }]);
    for (const [name, value] of reported!.rows) if (typeof value === 'string') backend.parameters.set(name!, value);
    return backend;
  }

  get isClosed(): boolean {
    return this.stream.isClosed || this.stream.socket.destroyed;
  }

  /** Undefined for one in which statements cannot be read here. SQL_ASCII passes the server's bytes as they are. */
  get encoding(): BufferEncoding | undefined {
    const name = this.parameters.get('client_encoding') ?? 'UTF8';
    const effective = name === 'SQL_ASCII' ? this.parameters.get('server_encoding')! : name;
    return ENCODINGS[effective === 'SQL_ASCII' ? 'UTF8' : effective];
  }

  /** Sends one of the client's messages, and relays the answers up to one of the types in `last`. Throws an error. */
  async forward(sent: Buffer, last: string, client?: MessageStream): Promise<void> {
    this.description = undefined;
    await this.exchange(last === 'Z' ? [sent] : [sent, FLUSH], last, async (type, bytes) => {
      if (type !== 'T') return this.stream.pipe(bytes, client);
      this.description = await this.stream.next(bytes);
      client?.send(this.description);
    });
  }

  /** In one round trip. An error ends them. */
  async run(statements: (OwnStatement | string)[]): Promise<TextRows[]> {
    const encoding = this.encoding ?? 'latin1';
    const messages = statements.flatMap((statement) => {
      const {
        text,
        values = [],
        raw,
      } = typeof statement === 'string' ? ({ text: statement } as OwnStatement) : statement;
      const cells = values.flatMap((value) =>
        value === null ? int32(-1) : [int32(Buffer.byteLength(value, encoding)), Buffer.from(value, encoding)],
      );
      return [
        ...CLOSE_OWN,
        message('P', OWN, cString(text, encoding), raw?.types ?? int16(0)),
        message('B', OWN, OWN, ...(raw ? [raw.parameters] : [int16(0), int16(values.length), ...cells]), int16(0)),
        message('D', Buffer.from('P'), OWN),
        message('E', OWN, int32(0)),
      ];
    });
    const results: TextRows[] = [];
    let room: number = SERVE_LIMITS.probeBytes;
    await this.exchange([...messages, ...CLOSE_OWN, SYNC], 'Z', async (type, bytes) => {
      if (!'TnD'.includes(type) || (room -= bytes) < 0) return this.stream.pipe(bytes, undefined);
      const whole = await this.stream.next(bytes);
      const fields = new Fields(whole);
      if (type === 'D') results.at(-1)!.rows.push(fields.list(() => fields.value()?.toString(encoding) ?? null));
      else results.push({ fields: type === 'T' ? columnsOf(whole) : [], rows: [] });
    });
    if (room < 0) throw sqlError('54000', "the statement's plan is too large");
    return results;
  }

  /** Runs `work` in the open transaction. If it fails, so does the transaction, whose rollback undoes the settings. */
  async under(settings: Record<string, string> = {}, work: () => Promise<void>): Promise<void> {
    const swap = (values: object): Promise<TextRows[]> =>
      this.run([{ text: SWAP_SETTINGS, values: [JSON.stringify(values)] }]);
    if (Object.keys(settings).length === 0) return work();
    const [before] = await swap(settings);
    await work();
    await swap(Object.fromEntries(before!.rows) as object);
  }

  /** For the session. The encoding may be among them, so each is sent under the one before it. */
  async adopt(settings: (string | null)[][]): Promise<void> {
    for (const values of settings) await this.run([{ text: 'SELECT pg_catalog.set_config($1, $2, false)', values }]);
  }

  /** Brings `status` and `parameters` up to date. */
  async sync(): Promise<void> {
    if (!this.isSynced) await this.forward(SYNC, 'Z');
  }

  /** Makes an open transaction a failed one, as an error of the server's own would. */
  async spoil(): Promise<void> {
    await this.sync();
    if (this.status !== 'T') return;
    await this.forward(message('E', cString('_f2_refused'), int32(0)), 'C').catch((error: unknown) => {
      if (!(error instanceof WireError)) throw error;
    });
  }

  /** As any client does it: by another connection, which gets no answer. */
  cancel(): void {
    const { host, port, processID, secretKey } = this.driver as pg.Client & { processID: number; secretKey: number };
    const socket = host.startsWith('/') ? net.connect(`${host}/.s.PGSQL.${port}`) : net.connect(port, host);
    // A server that cannot be reached runs nothing that could be cancelled.
    socket.on('error', () => undefined).setTimeout(10_000, () => socket.destroy());
    socket.resume().write(message('', int32(CANCEL_REQUEST), int32(processID), int32(secretKey)));
  }

  close(): void {
    if (this.isClosed) return;
    if (!this.isSynced) this.cancel();
    this.stream.end(message('X'));
  }

  private async exchange(
    messages: Buffer[],
    last: string,
    take: (type: string, bytes: number) => Promise<void>,
  ): Promise<void> {
    const { stream } = this;
    let failure: WireError | undefined;
    try {
      this.isSynced = false;
      // The answers are read while the messages leave, or each side could wait for the other to read.
      stream.socket.write(Buffer.concat(messages));
      for (let ending = last; ;) {
        const { type, bytes } = await stream.peek();
        if (!'ZES'.includes(type)) await take(type, bytes);
        else if (type === 'E' && bytes > SERVE_LIMITS.probeBytes) throw fatal('54000', 'an error message is too long');
        else {
          const whole = await stream.next(bytes);
          const fields = new Fields(whole);
          if (type === 'S') this.parameters.set(fields.string(), fields.string(this.encoding));
          if (type === 'Z') [this.status, this.isSynced] = [fields.bytes(1).toString(), true];
          if (type === 'E') failure ??= new WireError(fieldsOfError(whole));
          // After an error the server passes by everything up to a Sync.
          if (type === 'E' && ending !== 'Z') stream.socket.write(SYNC);
          if (type === 'E') ending = 'Z';
        }
        if (ending.includes(type)) break;
      }
    } catch (error) {
      throw error instanceof HungUp && stream.isClosed ? new BackendLost() : error;
    }
    if (failure) throw failure;
  }
}
