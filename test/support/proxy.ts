import { startRelay } from '../../dev/relay.js';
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
  const { port, close } = await startRelay(
    () => ({ host: upstream.hostname, port: Number(upstream.port || 5432) }),
    (link) => {
      let countdown: number | undefined;
      let held: Promise<unknown> = Promise.resolve();
      return {
        async relay(messages, from, pass) {
          const chunk = Buffer.concat(messages);
          if (from === 'client') state.sent.push(chunk);
          const { trap } = state;
          if (countdown !== undefined) countdown -= chunk.length;
          else if (trap && from === 'client' && trap.after.test(chunk.toString('latin1')))
            countdown = trap.bytesLater ?? 0;
          if (trap && countdown !== undefined && countdown <= 0) {
            Object.assign(state, { trap: undefined, sprung: true });
            held = Promise.resolve(trap.action(link));
          }
          await held;
          await pass(messages);
        },
      };
    },
  );
  atEnd(close);

  return {
    url: Object.assign(new URL(url), { host: `127.0.0.1:${port}`, search: 'sslmode=disable' }).href,
    set: (trap: Trap) => void Object.assign(state, { trap, sprung: false }),
    hasSprung: () => state.sprung,
    /** All that the agent has sent. */
    sent: () => Buffer.concat(state.sent),
  };
}
