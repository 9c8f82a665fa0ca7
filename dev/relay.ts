// A TCP proxy that follows PostgreSQL's wire protocol, for tests and the fault campaign to act at an exact point of a run.
import { once } from 'node:events';
import net from 'node:net';

export interface Link {
  /** The server's process, once it has said so. */
  backendPid: number;
  cut: () => void;
}

export interface Watcher {
  /** Gets the messages that one chunk completed, and sends them on with `pass`. That direction waits until it returns. */
  relay(messages: Buffer[], from: 'client' | 'server', pass: (messages: Buffer[]) => Promise<void>): Promise<void>;
  onEnd?(): void;
}

export interface Relay {
  port: number;
  close: () => void;
}

/** The codes of SSLRequest and GSSENCRequest. */
const ENCRYPTION_REQUESTS = [80877103, 80877104];
const BACKEND_KEY_DATA = 'K'.charCodeAt(0);

/** A client's first message has no type byte. Encryption is declined, since it would hide the messages. */
async function* messagesOf(socket: net.Socket, isClient: boolean): AsyncGenerator<Buffer[]> {
  let [held, heldBytes, needed] = [[] as Buffer[], 0, 0];
  let lengthAt = isClient ? 0 : 1;
  for await (const chunk of socket as AsyncIterable<Buffer>) {
    held.push(chunk);
    if ((heldBytes += chunk.length) < needed) continue;
    let rest = Buffer.concat(held);
    const messages: Buffer[] = [];
    while (rest.length >= (needed = lengthAt + (rest.length < lengthAt + 4 ? 4 : rest.readInt32BE(lengthAt)))) {
      if (lengthAt === 0 && ENCRYPTION_REQUESTS.includes(rest.readInt32BE(4))) socket.write('N');
      else {
        messages.push(rest.subarray(0, needed));
        lengthAt = 1;
      }
      rest = rest.subarray(needed);
    }
    [held, heldBytes] = [[rest], rest.length];
    if (messages.length > 0) yield messages;
  }
}

async function forward(
  link: Link,
  watcher: Watcher,
  side: 'client' | 'server',
  from: net.Socket,
  to: net.Socket,
): Promise<void> {
  const pass = (messages: Buffer[]): Promise<void> =>
    new Promise((resolve) => to.write(Buffer.concat(messages), () => resolve()));
  try {
    for await (const messages of messagesOf(from, side === 'client')) {
      if (side === 'server')
        link.backendPid ||= messages.find(([type]) => type === BACKEND_KEY_DATA)?.readInt32BE(5) ?? 0;
      await watcher.relay(messages, side, pass);
    }
  } finally {
    to.end();
  }
}

/** Listens on loopback. `upstream` is asked for each connection, since a restarted server may have another port. */
export async function startRelay(
  upstream: () => { host: string; port: number },
  watch: (link: Link) => Watcher,
): Promise<Relay> {
  const links = new Set<Link>();
  const listener = net.createServer({ noDelay: true }, (client) => {
    const server = net.connect({ ...upstream(), noDelay: true });
    const link = { backendPid: 0, cut: () => [client, server].forEach((socket) => socket.destroy()) };
    const watcher = watch(link);
    links.add(link);
    // Broken connections are the point here, and each end learns of them by the other's closing.
    for (const socket of [client, server]) socket.on('error', () => undefined);
    const directions = [
      forward(link, watcher, 'client', client, server),
      forward(link, watcher, 'server', server, client),
    ];
    void Promise.allSettled(directions).then(() => {
      links.delete(link);
      watcher.onEnd?.();
    });
  });
  await once(listener.listen(0, '127.0.0.1'), 'listening');
  return {
    port: (listener.address() as net.AddressInfo).port,
    close() {
      listener.close();
      for (const link of links) link.cut();
    },
  };
}
