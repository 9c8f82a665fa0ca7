// Counts what passes between the agent and a server. The agent must run in this process, and not block it.
import { startRelay } from '../dev/relay.js';

interface Traffic {
  /** Bytes, as the agent sees them. */
  sent: number;
  received: number;
  /** How often the server was ready for a query. */
  roundTrips: number;
}

export interface Meter {
  url: string;
  traffic: Traffic;
  reset: () => void;
  close: () => void;
}

const READY_FOR_QUERY = 'Z'.charCodeAt(0);

/** Past `mostSent` bytes, it cuts each connection that sends more. */
export async function startMeter(url: string, mostSent = Infinity): Promise<Meter> {
  const { hostname: host, port } = new URL(url);
  const traffic = { sent: 0, received: 0, roundTrips: 0 };
  const relay = await startRelay(
    () => ({ host, port: Number(port) }),
    (link) => ({
      relay(messages, from, pass) {
        for (const message of messages) {
          traffic[from === 'client' ? 'sent' : 'received'] += message.length;
          if (from === 'server' && message[0] === READY_FOR_QUERY) traffic.roundTrips++;
        }
        if (traffic.sent > mostSent) link.cut();
        return pass(messages);
      },
    }),
  );
  return {
    url: Object.assign(new URL(url), { host: `127.0.0.1:${relay.port}`, search: 'sslmode=disable' }).href,
    traffic,
    reset: () => Object.assign(traffic, { sent: 0, received: 0, roundTrips: 0 }),
    close: relay.close,
  };
}
