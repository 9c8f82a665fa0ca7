import { once } from 'node:events';
import net from 'node:net';
import { atEnd } from './database.js';

export interface Trap {
  /** Text that the agent sends. */
  after: RegExp;
  /** Spring only when this many more bytes have passed, either way. Otherwise the text itself is held back. */
  bytesLater?: number;
  /** The connection stands still until this returns. */
  action: (connection: { cut: () => void; backendPid: number }) => unknown;
}

/** Stands between the agent and a test server, to make something happen at an exact point of a run. */
export async function startProxy(url: string) {
  const upstream = new URL(url);
  const state = { trap: undefined as Trap | undefined, sprung: false, sent: [] as Buffer[] };
  const sockets = new Set<net.Socket>();

  const server = net.createServer({ noDelay: true }, (client) => {
    const backend = net.connect({ host: upstream.hostname, port: Number(upstream.port || 5432), noDelay: true });
    const connection = { backendPid: 0, cut: () => [client, backend].forEach((socket) => socket.destroy()) };
    let countdown: number | undefined;
    let held: Promise<unknown> = Promise.resolve();

    const relay = async (from: net.Socket, to: net.Socket) => {
      for await (const chunk of from as AsyncIterable<Buffer>) {
        const keyData = from === backend && !connection.backendPid ? chunk.indexOf('K\0\0\0\x0c') : -1;
        if (keyData >= 0) connection.backendPid = chunk.readInt32BE(keyData + 5);
        if (from === client) state.sent.push(chunk);
        const { trap } = state;
        if (countdown !== undefined) countdown -= chunk.length;
        else if (trap && from === client && trap.after.test(chunk.toString('latin1'))) countdown = trap.bytesLater ?? 0;
        if (trap && countdown !== undefined && countdown <= 0) {
          Object.assign(state, { trap: undefined, sprung: true });
          held = Promise.resolve(trap.action(connection));
        }
        await held;
        await new Promise((resolve) => to.write(chunk, resolve));
      }
    };
    for (const [from, to] of [
      [client, backend],
      [backend, client],
    ]) {
      sockets.add(from);
      from.on('error', () => undefined);
      void relay(from, to)
        .catch(() => undefined)
        .finally(() => to.end());
    }
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  atEnd(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });

  const { port } = server.address() as net.AddressInfo;
  return {
    url: Object.assign(new URL(url), { host: `127.0.0.1:${port}`, search: 'sslmode=disable' }).href,
    set: (trap: Trap) => void Object.assign(state, { trap, sprung: false }),
    hasSprung: () => state.sprung,
    /** All that the agent has sent. */
    sent: () => Buffer.concat(state.sent),
  };
}
