import { readFileSync } from 'node:fs';
import net from 'node:net';
import { createSecureContext, type SecureContext } from 'node:tls';
import { codeOf, describeFailure, invalidOption, messageOf, printable } from '../../core/errors.js';
import { runJob } from '../../db/job/job.js';
import { loadKey } from '../../db/job/load-key.js';
import type { JobOptions, ProgressEvent } from '../../db/job/options.js';
import { warnIfAtProvider } from '../../db/job/provider-warning.js';
import { engineSettings } from '../../db/job/settings.js';
import { namingOf } from '../../db/provider/target-name.js';
import { SERVE_LIMITS } from '../../work/serve/limits.js';
import type { QueryOptions } from './query.js';

export interface ServeOptions extends Omit<QueryOptions, 'sql' | 'params' | 'into' | 'output'> {
  /** `HOST:PORT`, or a port of 127.0.0.1. Port 0 takes a free one. The default is `127.0.0.1:6543`. */
  listen?: string | number;
  /** What clients log in with. The default is `F2_SERVE_PASSWORD`. */
  password?: string;
  /** Files in PEM. With them every client must use TLS, and without them the server listens only on loopback. */
  tlsCert?: string;
  tlsKey?: string;
  /** The default is 50. */
  maxConnections?: number | string;
}

export interface Server {
  host: string;
  port: number;
  /** Ends all clients, and drops what was made for them. Aborting the `signal` does the same. */
  close(): Promise<void>;
  /** Resolves once that is done. */
  closed: Promise<void>;
}

const MOST_CONNECTIONS = 10_000;
const WARNINGS_REMEMBERED = 1000;

function addressOf(listen: string | number): { host: string; port: number; isLoopback: boolean } {
  const [, inBrackets, plain, port] = /^(?:(?:\[([^\]]+)\]|([^:[\]\s]+)):)?(\d{1,5})$/.exec(String(listen)) ?? [];
  if (port === undefined || Number(port) > 65535)
    throw invalidOption('--listen takes HOST:PORT.', 'Write 127.0.0.1:6543, or [::1]:6543.');
  const named = inBrackets ?? plain ?? 'localhost';
  const host = named === 'localhost' ? '127.0.0.1' : named;
  return { host, port: Number(port), isLoopback: host === '::1' || (net.isIPv4(host) && host.startsWith('127.')) };
}

function tlsOf({ tlsCert, tlsKey }: ServeOptions): SecureContext | undefined {
  if (tlsCert === undefined && tlsKey === undefined) return undefined;
  if (tlsCert === undefined || tlsKey === undefined)
    throw invalidOption('TLS needs a certificate and its key.', 'Give both --tls-cert and --tls-key.');
  try {
    return createSecureContext({ cert: readFileSync(tlsCert), key: readFileSync(tlsKey) });
  } catch (error) {
    throw invalidOption(
      printable(`--tls-cert and --tls-key cannot be used (${codeOf(error) ?? messageOf(error)}).`),
      'Give a certificate and its unencrypted key, both in PEM.',
    );
  }
}

function checkOptions(options: ServeOptions): { password: string; maxConnections: number } {
  const password = options.password ?? process.env.F2_SERVE_PASSWORD;
  if (!password) throw invalidOption('There is no password for the clients.', 'Set F2_SERVE_PASSWORD.');
  const maxConnections = Number(options.maxConnections ?? SERVE_LIMITS.connections);
  if (!Number.isInteger(maxConnections) || maxConnections < 1 || maxConnections > MOST_CONNECTIONS)
    throw invalidOption(`--max-connections takes a whole number from 1 to ${MOST_CONNECTIONS}.`, 'Write 50, say.');
  // Clients normalise a password before they prove it.
  return { password: password.normalize('NFKC'), maxConnections };
}

/** Passes on each warning once, however many of the server's jobs meet it. Steps of many clients would mean nothing. */
function onlyNews(onProgress: JobOptions['onProgress']): (event: ProgressEvent) => void {
  const told = new Set<string>();
  return (event) => {
    if (event.type !== 'warning' || told.has(event.message)) return;
    if (told.size >= WARNINGS_REMEMBERED) told.clear();
    told.add(event.message);
    onProgress?.(event);
  };
}

/** Serves the stored tables, read-only, to PostgreSQL's clients. It resolves once they can connect. */
export async function serve(options: ServeOptions): Promise<Server> {
  const { password, maxConnections } = checkOptions(options);
  const { host, port, isLoopback } = addressOf(options.listen ?? 6543);
  const tls = tlsOf(options);
  if (!tls && !isLoopback)
    throw invalidOption('Without TLS the server listens only on loopback.', 'Give --tls-cert and --tls-key.');
  const onProgress = onlyNews(options.onProgress);
  const onFailure = (error: unknown): void => onProgress({ type: 'warning', message: describeFailure(error).message });
  const key = await runJob({ ...options, onProgress }, async (job) => {
    const loaded = await loadKey(job, options);
    await warnIfAtProvider(job, '--source', await job.connect('source'), await job.connect('target'));
    return loaded;
  });
  // Loaded on demand, so that other commands start without them.
  const [{ createScramSha256Data }, { Listener }, { Versions }] = await Promise.all([
    import('pg-gateway'),
    import('../../work/serve/listener.js'),
    import('../../work/serve/versions/versions.js'),
  ]);
  const { asOf, index: useIndexes = true, signal } = options;
  const store = { key, asOf, useIndexes, naming: namingOf(options), threads: engineSettings(options).jobs };
  const gate = { verifier: await createScramSha256Data(password), tls };
  const versions = new Versions({ ...options, onProgress }, store, onFailure);
  const listener = new Listener(gate, versions, maxConnections, onFailure);
  let stop!: () => void;
  const closed = new Promise<void>((resolve) => (stop = resolve)).then(async () => {
    signal?.removeEventListener('abort', stop);
    await listener.close();
    await versions.close();
  });
  const close = (): Promise<void> => {
    stop();
    return closed;
  };
  try {
    (await versions.lease()).release();
    const server = { host, port: await listener.listen(host, port), close, closed };
    signal?.throwIfAborted();
    signal?.addEventListener('abort', stop);
    return server;
  } catch (error) {
    await close();
    throw error;
  }
}
