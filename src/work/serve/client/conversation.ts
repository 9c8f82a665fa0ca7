import { hasCode } from '../../../core/errors.js';
import { SERVE_LIMITS } from '../limits.js';
import type { Versions } from '../versions/versions.js';
import { asWireError, fatal, sqlError, WireError } from '../wire/errors.js';
import { HungUp, type MessageStream } from '../wire/message-stream.js';
import { cString, errorMessage, message, typeOf } from '../wire/messages.js';
import { BackendLost } from './backend.js';
import { Relay } from './relay.js';
import { Transactions } from './transactions.js';

const LOST = 'the connection to the scratch database was lost';

/** One client, from its login to its end: the order of the protocol's messages, and what follows an error. */
export class Conversation {
  private readonly transactions: Transactions;
  private readonly relay: Relay;
  /** The settings as the client knows them. */
  private readonly told = new Map<string, string>();
  private isWorking = false;

  constructor(
    private readonly client: MessageStream,
    versions: Versions,
    startup: Map<string, string>,
    /** For failures that are not the client's own. */
    private readonly onFailure: (error: unknown) => void,
  ) {
    this.transactions = new Transactions(versions, startup);
    this.relay = new Relay(client, this.transactions);
    client.socket.on('close', () => {
      this.relay.cancellation.abort(new HungUp());
      this.transactions.interrupt();
    });
  }

  /** `key` is what the client must show to cancel. It rejects with the error that ends the connection. */
  async run(key: Buffer): Promise<void> {
    try {
      await this.transactions.connect();
      this.client.send(message('K', key));
      await this.ready();
      await this.converse();
    } finally {
      this.transactions.drop();
    }
  }

  cancel(): void {
    if (!this.isWorking) return;
    this.relay.cancellation.abort(sqlError('57014', 'canceling statement due to user request'));
    this.transactions.backend?.cancel();
  }

  private async converse(): Promise<void> {
    const { client, relay } = this;
    const extended: Record<string, ((whole: Buffer) => Promise<void>) | undefined> = {
      P: (whole) => relay.parse(whole),
      B: (whole) => relay.bind(whole),
      D: (whole) => relay.describe(whole),
      E: (whole) => relay.execute(whole),
      C: (whole) => relay.close(whole),
    };
    for (let isSkipping = false; ;) {
      if (!client.hasUnread) await client.flush();
      const whole = await client.next(SERVE_LIMITS.messageBytes);
      const type = typeOf(whole);
      const handle = extended[type];
      if (type === 'X' || client.isClosed) return;
      // COPY's data may follow a COPY FROM that was refused.
      if ((isSkipping && type !== 'S') || 'dcf'.includes(type)) continue;
      this.isWorking = true;
      if (type === 'H') await client.flush();
      else if (handle) isSkipping = !(await this.attempt(() => handle(whole)));
      else {
        if (type === 'Q') await this.attempt(() => relay.query(whole));
        else if (type === 'F')
          await this.attempt(() => Promise.reject(sqlError('0A000', 'fast-path calls are not supported')));
        else if (type !== 'S') throw fatal('08P01', `invalid frontend message type ${whole[0]!}`);
        isSkipping = false;
        await this.ready();
      }
    }
  }

  private async ready(): Promise<void> {
    const { client, transactions, told } = this;
    this.isWorking = false;
    await this.attempt(() => transactions.finish());
    if (this.relay.cancellation.signal.aborted) this.relay.cancellation = new AbortController();
    const { backend, status } = transactions;
    if (status === 'I') this.relay.endTransaction();
    for (const [name, value] of backend?.parameters ?? []) {
      if (told.get(name) !== value) client.send(message('S', cString(name), cString(value, backend?.encoding)));
      told.set(name, value);
    }
    client.send(message('Z', Buffer.from(status)));
    await client.flush();
  }

  /** Tells the client of a failure, after which it may go on. */
  private async attempt(work: () => Promise<void>): Promise<boolean> {
    const { client, transactions } = this;
    try {
      await work();
      return true;
    } catch (error) {
      if (client.isClosed) throw new HungUp();
      if (error instanceof WireError && error.isFatal) throw error;
      const encoding = transactions.backend?.encoding ?? 'latin1';
      if (error instanceof BackendLost) {
        if (transactions.status !== 'I') throw fatal('08006', LOST);
        transactions.drop();
      } else if (!(error instanceof WireError) && !hasCode(error, 'QUERY_UNSUPPORTED')) this.onFailure(error);
      await transactions.backend?.spoil();
      client.send(
        errorMessage((error instanceof BackendLost ? sqlError('58000', LOST) : asWireError(error, encoding)).fields),
      );
      return false;
    }
  }
}
