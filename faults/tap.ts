// Stands between a client and both servers, and follows the wire protocol. A fault's point is a step of that protocol,
// not a time, so the same seed finds the same point on any machine.
import { type Link, type Relay, startRelay, type Watcher } from '../dev/relay.js';
import { type Side, SIDES, type Site } from './site.js';

export interface Step {
  side: Side;
  /** Its place among the steps on that side. */
  index: number;
  /** What is about to be passed on. */
  kind: 'statement' | 'rows' | 'answer';
  /** The statement that it belongs to. */
  sql: string;
}

export interface Connection {
  side: Side;
  backend: number;
  cut(): void;
}

/** What a connection has said so far. */
interface Talk extends Connection {
  sql: string;
  /** The parameters of the statement before, if that asked for an advisory lock. */
  lastClaim?: string;
  isRetrying: boolean;
  /** How many times in a row it has looked for a running pg_dump. */
  looksForDumps: number;
}

/** Settings travel in the message of the statement that needs them, and the step is that statement's. */
const SETTINGS_FIRST = /^(SET LOCAL [^;]*;\s*)+(?=\S)/;

function readRequest(talk: Talk, message: Buffer): Step['kind'] | undefined {
  const type = String.fromCharCode(message[0]!);
  if (type === 'd' || type === 'c') return 'rows';
  if (type === 'B') {
    const claim = talk.sql.includes('pg_try_advisory') ? message.toString('latin1') : undefined;
    talk.isRetrying = claim !== undefined && claim === talk.lastClaim;
    talk.lastClaim = claim;
  }
  if (type !== 'Q' && type !== 'P') return undefined;
  talk.sql = message.toString('utf8', 5).split('\0')[type === 'Q' ? 0 : 1]!.replace(SETTINGS_FIRST, '');
  if (talk.sql.includes("'pg_dump'")) talk.looksForDumps++;
  else if (!/^SET LOCAL|pg_stat_clear_snapshot/.test(talk.sql)) talk.looksForDumps = 0;
  return 'statement';
}

export class Tap {
  readonly steps: Step[] = [];
  /** The servers' error messages, with all their fields. */
  private readonly errors: string[] = [];
  private readonly talks = new Set<Talk>();
  private readonly counts = { source: 0, target: 0 };
  private readonly relays = new Map<Side, Relay>();
  private trap?: { isAt: (step: Step) => boolean; spring: (connection: Connection, step: Step) => Promise<unknown> };

  private constructor(private readonly sites: Record<Side, Site>) {}

  static async open(sites: Record<Side, Site>): Promise<Tap> {
    const tap = new Tap(sites);
    for (const side of SIDES) {
      const upstream = (): { host: string; port: number } => ({ host: '127.0.0.1', port: sites[side].server.port });
      tap.relays.set(side, await startRelay(upstream, (link) => tap.watch(side, link)));
    }
    return tap;
  }

  url(side: Side, role = 'postgres'): string {
    const { port } = this.relays.get(side)!;
    return `postgres://${role}@127.0.0.1:${port}/postgres?sslmode=disable`;
  }

  /** The first step that fits is held back until `spring` has settled. */
  holdAt(isAt: (step: Step) => boolean, spring: (connection: Connection, step: Step) => Promise<unknown>): void {
    this.trap = { isAt, spring };
  }

  countErrors(text: string): number {
    return this.errors.filter((error) => error.includes(text)).length;
  }

  connectionsTo(side: Side): Connection[] {
    return [...this.talks].filter((talk) => talk.side === side);
  }

  /** Whether the client waits for another session: in a server's lock queue, or by asking again for a claim or about a dump. */
  async isWaiting(): Promise<boolean> {
    if ([...this.talks].some(({ isRetrying, looksForDumps }) => isRetrying || looksForDumps > 1)) return true;
    for (const side of SIDES) {
      const backends = this.connectionsTo(side).map(({ backend }) => backend);
      if (backends.length > 0 && (await this.sites[side].isAnyBlocked(backends))) return true;
    }
    return false;
  }

  close(): void {
    for (const relay of this.relays.values()) relay.close();
  }

  private watch(side: Side, link: Link): Watcher {
    const talk: Talk = { side, backend: 0, cut: link.cut, sql: '', isRetrying: false, looksForDumps: 0 };
    this.talks.add(talk);
    return {
      relay: (messages, from, pass) => {
        talk.backend = link.backendPid;
        return this.relay(talk, messages, pass, (message) =>
          from === 'client' ? readRequest(talk, message) : this.readAnswer(message),
        );
      },
      onEnd: () => this.talks.delete(talk),
    };
  }

  private readAnswer(message: Buffer): Step['kind'] | undefined {
    const type = String.fromCharCode(message[0]!);
    if (type === 'E') this.errors.push(message.toString());
    // CommandComplete: the server has done the work, and the client does not know yet.
    return type === 'C' && !/^(SET|BEGIN)\0/.test(message.toString('latin1', 5)) ? 'answer' : undefined;
  }

  private async relay(
    talk: Talk,
    messages: Buffer[],
    pass: (messages: Buffer[]) => Promise<void>,
    read: (message: Buffer) => Step['kind'] | undefined,
  ): Promise<void> {
    let passed = 0;
    for (const [at, message] of messages.entries()) {
      const kind = read(message);
      if (!kind) continue;
      const step = { side: talk.side, index: this.counts[talk.side]++, kind, sql: talk.sql };
      this.steps.push(step);
      const { trap } = this;
      if (!trap?.isAt(step)) continue;
      this.trap = undefined;
      await pass(messages.slice(passed, at));
      passed = at;
      await trap.spring(talk, step);
    }
    await pass(messages.slice(passed));
  }
}
