import type { Duplex } from 'node:stream';
import { type SecureContext, TLSSocket } from 'node:tls';
import { closeSignal, PostgresConnection, type ScramSha256Data } from 'pg-gateway';
import { SERVE_LIMITS } from '../limits.js';
import { fatal } from './errors.js';
import { MessageStream } from './message-stream.js';
import { cString, Fields, int32, message, typeOf } from './messages.js';

// A connection's beginning. pg-gateway does the SCRAM exchange. It is handed whole messages, since its own reader has no
// limit on their size, and it knows neither cancelling nor a newer client's protocol.

const [PROTOCOL_3_0, CANCEL_REQUEST, SSL_REQUEST, GSS_REQUEST] = [196608, 80877102, 80877103, 80877104];
const PROTOCOL_OPTION = '_pq_.';

export interface Gate {
  verifier: ScramSha256Data;
  /** With it, every client must use TLS. */
  tls?: SecureContext;
}

export type Arrival = { parameters: Map<string, string> } | { cancels: string };

export class Visitor {
  stream: MessageStream;

  constructor(
    socket: Duplex,
    private readonly gate: Gate,
  ) {
    this.stream = new MessageStream(socket);
  }

  async logIn(): Promise<Arrival> {
    const { tls } = this.gate;
    const asked = new Set<number>();
    for (;;) {
      const fields = new Fields(await this.stream.next(SERVE_LIMITS.loginMessageBytes, false), 4);
      const code = fields.int32();
      if (code === CANCEL_REQUEST) return { cancels: fields.bytes(8).toString('hex') };
      if ((code !== SSL_REQUEST && code !== GSS_REQUEST) || asked.has(code)) {
        if (tls && !asked.has(SSL_REQUEST)) throw fatal('28000', 'this server takes only connections with TLS');
        const parameters = this.readStartup(code, fields);
        await this.authenticate(parameters.get('user') ?? '');
        return { parameters };
      }
      asked.add(code);
      // Bytes that came before the handshake would pass for encrypted ones.
      if (this.stream.hasUnread) throw fatal('08P01', 'received unencrypted data after the request for encryption');
      const isSecured = code === SSL_REQUEST && tls !== undefined;
      this.stream.send(Buffer.from(isSecured ? 'S' : 'N'));
      await this.stream.flush();
      if (isSecured)
        this.stream = new MessageStream(new TLSSocket(this.stream.detach(), { isServer: true, secureContext: tls }));
    }
  }

  private readStartup(version: number, fields: Fields): Map<string, string> {
    if (version >>> 16 !== 3) throw fatal('0A000', 'unsupported frontend protocol: the server supports 3.0');
    const parameters = new Map<string, string>();
    for (let name; (name = fields.string('utf8')) !== '';) parameters.set(name, fields.string('utf8'));
    const unknown = [...parameters.keys()].filter((name) => name.startsWith(PROTOCOL_OPTION));
    for (const name of unknown) parameters.delete(name);
    if (version !== PROTOCOL_3_0 || unknown.length > 0)
      this.stream.send(
        message('v', int32(PROTOCOL_3_0), int32(unknown.length), ...unknown.map((name) => cString(name))),
      );
    return parameters;
  }

  private async authenticate(user: string): Promise<void> {
    const { stream, gate } = this;
    const unused = { readable: new ReadableStream<Uint8Array>(), writable: new WritableStream<Uint8Array>() };
    const gateway = new PostgresConnection(unused, {
      auth: { method: 'scram-sha-256', getScramSha256Data: () => gate.verifier },
    });
    const failed = fatal('28P01', Buffer.from(`password authentication failed for user "${user}"`).toString('latin1'));
    let next = message('', int32(PROTOCOL_3_0), cString('user'), cString('any'), Buffer.of(0));
    for (;;) {
      const answers: unknown[] = [];
      try {
        // It reads a message from the start of its memory.
        for await (const answer of gateway.handleClientMessage(new Uint8Array(next))) answers.push(answer);
      } catch {
        throw fatal('08P01', 'malformed SCRAM message');
      }
      if (answers.includes(closeSignal)) throw failed;
      stream.send(...answers.map((answer) => Buffer.from(answer as Uint8Array)).filter((sent) => typeOf(sent) === 'R'));
      await stream.flush();
      if (gateway.isAuthenticated) return;
      next = await stream.next(SERVE_LIMITS.loginMessageBytes);
    }
  }
}
