import type { ConnectionOptions } from 'node:tls';
import pg from 'pg';
import { codeOf, F2Error, messageOf, printable } from '../../../core/errors.js';
import { isTransient, type Side } from '../server-errors.js';
import { AuthenticationPolicy } from './authentication.js';
import { askForPassword } from './password-command.js';
import { type Login, lookUpPassword } from './password-file.js';
import { type Endpoint, resolveEndpoints, SOCKET_DIRECTORIES } from './resolve.js';
import { transports } from './tls.js';

export interface ConnectOptions {
  side: Side;
  /** Set for a provider's server: the owner's connection string, whose credentials must not go there. */
  owner?: string;
  passwordCommand?: string;
  targetPasswordCommand?: string;
  signal: AbortSignal;
  warn: (message: string) => void;
}

const DEFAULT_CONNECT_SECONDS = 20;
const DEFAULT_KEEPALIVE_SECONDS = 15;
const UNREACHABLE = ['ECONNREFUSED', 'ENOTFOUND', 'EAI_AGAIN', 'ENOENT', 'EHOSTUNREACH', 'ENETUNREACH', 'ETIMEDOUT'];

function loginOf({ host, port, database, user }: Endpoint): Login {
  return [SOCKET_DIRECTORIES.includes(host) ? 'localhost' : host, String(port), database, user];
}

export function findPassword(
  endpoint: Endpoint,
  { owner, warn }: Pick<ConnectOptions, 'owner' | 'warn'>,
): string | undefined {
  const { password, passfile } = endpoint.parameters;
  if (password || !passfile) return password;
  const ownerLogins = owner === undefined ? [] : resolveEndpoints(owner, false).map(loginOf);
  return lookUpPassword(passfile, loginOf(endpoint), ownerLogins, warn);
}

/** A password in the connection string comes before any command. The owner's command never serves a provider's server. */
export function passwordCommandOf(
  { isElsewhere, hasOwnPassword }: Endpoint,
  {
    owner,
    passwordCommand,
    targetPasswordCommand,
  }: Pick<ConnectOptions, 'owner' | 'passwordCommand' | 'targetPasswordCommand'>,
): string | undefined {
  if (hasOwnPassword) return undefined;
  const { F2_PASSWORD_COMMAND, F2_TARGET_PASSWORD_COMMAND, F2_TARGET_PASSWORD } = process.env;
  const owners = (passwordCommand ?? F2_PASSWORD_COMMAND) || undefined;
  if (owner === undefined) return owners;
  return (
    (targetPasswordCommand ?? F2_TARGET_PASSWORD_COMMAND) || (isElsewhere || F2_TARGET_PASSWORD ? undefined : owners)
  );
}

async function attempt(
  endpoint: Endpoint,
  ssl: ConnectionOptions | false,
  options: ConnectOptions,
  asked: string | undefined,
): Promise<pg.Client> {
  const { parameters } = endpoint;
  const policy = new AuthenticationPolicy(parameters);
  const config = {
    host: endpoint.address,
    port: endpoint.port,
    user: endpoint.user,
    database: endpoint.database,
    password: () => {
      policy.checkMethod();
      const password = asked ?? findPassword(endpoint, options);
      if (!password) throw new Error('the server asks for a password, and none is given');
      return password;
    },
    ssl,
    sslnegotiation: ssl && parameters.sslnegotiation === 'direct' ? ('direct' as const) : ('postgres' as const),
    enableChannelBinding: ssl !== false && parameters.channel_binding !== 'disable',
    application_name: parameters.application_name || parameters.fallback_application_name || 'f2-pg',
    connectionTimeoutMillis: 1000 * Math.max(0, Number(parameters.connect_timeout || DEFAULT_CONNECT_SECONDS)),
    keepAlive: parameters.keepalives !== '0',
    keepAliveInitialDelayMillis: 1000 * Number(parameters.keepalives_idle || DEFAULT_KEEPALIVE_SECONDS),
  };
  const client = new pg.Client(config);
  // The driver fills these two from the environment even when they are given as empty.
  const startup = (client as unknown as { connectionParameters: object }).connectionParameters;
  Object.assign(startup, { options: parameters.options, replication: undefined });
  client.on('error', () => undefined);
  policy.watch(client, ssl !== false);

  const hangUp = (): void => void client.connection.stream.destroy();
  options.signal.throwIfAborted();
  options.signal.addEventListener('abort', hangUp);
  try {
    await client.connect();
    policy.checkCompleted();
    return client;
  } catch (error) {
    hangUp();
    throw error;
  } finally {
    options.signal.removeEventListener('abort', hangUp);
  }
}

async function hasAttributes(client: pg.Client, wanted: string): Promise<boolean> {
  if (wanted === 'any') return true;
  const { rows } = await client.query<{ standby: boolean; readonly: boolean }>(
    "SELECT pg_catalog.pg_is_in_recovery() AS standby, pg_catalog.current_setting('transaction_read_only')::bool AS readonly",
  );
  const { standby, readonly } = rows[0]!;
  return { 'read-write': !readonly, 'read-only': readonly, primary: !standby, standby }[wanted] ?? false;
}

function connectionFailed(failures: Map<Endpoint, unknown[]>, { side, owner }: ConnectOptions): F2Error {
  const reasons = [...failures].map(([{ host, port, user }, errors]) => {
    const texts = new Set(errors.map((error) => messageOf(error) || (codeOf(error) ?? 'unknown error')));
    return `${user} at ${host}:${port}: ${[...texts].join('; then ')}`;
  });
  const passwords =
    owner === undefined
      ? 'A password can come from the connection string, PGPASSWORD, ~/.pgpass or --password-command.'
      : "The owner's PGPASSWORD is never sent there: use F2_TARGET_PASSWORD, --target-password-command, the connection string or a ~/.pgpass line for that host.";
  const remedy = `Check that the server runs and that psql reaches it with the same settings.${/password/.test(reasons.join()) ? ` ${passwords}` : ''}`;
  const error = new F2Error(
    side,
    'CONNECTION_FAILED',
    printable(`Cannot connect to the ${side} (${reasons.join(' / ')}).`),
    remedy,
  );
  error.transient = [...failures.values()].some((errors) => isTransient(errors.at(-1)));
  return error;
}

/** Connects as psql would: each host in turn, each transport that `sslmode` allows. */
export async function connect(text: string, options: ConnectOptions): Promise<pg.Client> {
  const endpoints = resolveEndpoints(text, options.owner !== undefined);
  const wanted = endpoints[0]!.parameters.target_session_attrs || 'any';
  const failures = new Map<Endpoint, unknown[]>();
  for (const attributes of wanted === 'prefer-standby' ? ['standby', 'any'] : [wanted]) {
    for (const endpoint of endpoints) {
      const errors: unknown[] = [];
      failures.set(endpoint, errors);
      // Asked first, since a slow command would use up the time that the server allows for logging in.
      const command = passwordCommandOf(endpoint, options);
      const asked = command && (await askForPassword(command, endpoint, options.side, options.signal));
      for (const ssl of transports(endpoint)) {
        try {
          const client = await attempt(endpoint, ssl, options, asked);
          if (await hasAttributes(client, attributes)) return client;
          await client.end();
          errors.push(new Error(`the server is not ${attributes}`));
          break;
        } catch (error) {
          options.signal.throwIfAborted();
          if (error instanceof F2Error) throw error;
          errors.push(error);
          if (UNREACHABLE.includes(codeOf(error) ?? '') || messageOf(error) === 'timeout expired') break;
        }
      }
    }
  }
  throw connectionFailed(failures, options);
}
