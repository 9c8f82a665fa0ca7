import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import net from 'node:net';
import { codeOf, messageOf, refused } from '../../core/errors.js';
import { BackendLost } from './client/backend.js';
import { Conversation } from './client/conversation.js';
import { SERVE_LIMITS } from './limits.js';
import type { Versions } from './versions/versions.js';
import { asWireError, fatal, WireError } from './wire/errors.js';
import { type Gate, Visitor } from './wire/log-in.js';
import { HungUp } from './wire/message-stream.js';
import { errorMessage } from './wire/messages.js';

const KEEP_ALIVE_MS = 30_000;

/** Accepts clients, as far as there is room. */
export class Listener {
  private readonly server = net.createServer({ noDelay: true, keepAlive: true, keepAliveInitialDelay: KEEP_ALIVE_MS });
  private readonly visits = new Map<Visitor, Promise<void>>();
  /** By the key that cancels. */
  private readonly conversations = new Map<string, Conversation>();

  constructor(
    private readonly gate: Gate,
    private readonly versions: Versions,
    private readonly maxConnections: number,
    private readonly onFailure: (error: unknown) => void,
  ) {
    this.server.maxConnections = maxConnections + SERVE_LIMITS.strangers;
    this.server.on('connection', (socket) => {
      const visitor = new Visitor(socket, this.gate);
      this.visits.set(
        visitor,
        this.receive(visitor, socket).finally(() => this.visits.delete(visitor)),
      );
    });
  }

  /** Returns the port. */
  async listen(host: string, port: number): Promise<number> {
    try {
      await once(this.server.listen(port, host), 'listening');
    } catch (error) {
      const problem = `Cannot listen on port ${port} of ${host} (${codeOf(error) ?? messageOf(error)}).`;
      throw refused('CANNOT_SERVE', problem, 'Give --listen a free port on an address of this machine.');
    }
    this.server.on('error', this.onFailure);
    return (this.server.address() as net.AddressInfo).port;
  }

  async close(): Promise<void> {
    this.server.close();
    const farewell = errorMessage(fatal('57P01', 'terminating connection due to administrator command').fields);
    for (const { stream } of this.visits.keys()) stream.end(farewell);
    await Promise.all(this.visits.values());
  }

  private async receive(visitor: Visitor, socket: net.Socket): Promise<void> {
    const deadline = setTimeout(() => socket.destroy(), SERVE_LIMITS.loginSeconds * 1000);
    try {
      const arrival = await visitor.logIn().finally(() => clearTimeout(deadline));
      if ('cancels' in arrival) this.conversations.get(arrival.cancels)?.cancel();
      else await this.converse(visitor, arrival.parameters);
      visitor.stream.end();
    } catch (error) {
      if (error instanceof HungUp || error instanceof BackendLost) return void socket.destroy();
      if (!(error instanceof WireError)) this.onFailure(error);
      visitor.stream.end(errorMessage({ ...asWireError(error, 'utf8').fields, S: 'FATAL', V: 'FATAL' }));
    }
  }

  private async converse({ stream }: Visitor, startup: Map<string, string>): Promise<void> {
    const { conversations } = this;
    if (conversations.size >= this.maxConnections) throw fatal('53300', 'sorry, too many clients already');
    const key = randomBytes(8);
    // Clients take the first half for a process's number.
    key[0]! &= 0x7f;
    const conversation = new Conversation(stream, this.versions, startup, this.onFailure);
    conversations.set(key.toString('hex'), conversation);
    await conversation.run(key).finally(() => conversations.delete(key.toString('hex')));
  }
}
