// How a libpq program, such as pg_dump, reaches the server that a session reached.
import { readFileSync } from 'node:fs';
import { type ConnectionOptions, rootCertificates } from 'node:tls';
import type pg from 'pg';
import type { Database } from '../database.js';
import type { Session } from '../session.js';
import { findPassword } from './connect.js';
import type { Parameters } from './parse.js';
import { type Endpoint, resolveEndpoints } from './resolve.js';

export interface ProgramLogin {
  /** libpq's keywords. None is a secret, so they may go on a command line. */
  keywords: Parameters;
  password?: string;
  /** The certificates to trust, in PEM, if no file has them. */
  roots?: string;
  /** Unless the session is from a caller's pool. */
  endpoint?: Endpoint;
}

/** A libpq that does not know one of these refuses to connect, and so weakens nothing. */
const PASSED_ON = [
  ...['options', 'connect_timeout', 'channel_binding', 'require_auth', 'gssencmode', 'sslmode', 'sslnegotiation'],
  ...['sslcert', 'sslkey', 'sslrootcert', 'sslcrl', 'ssl_min_protocol_version', 'ssl_max_protocol_version'],
];

type Driver = Omit<pg.Client, 'ssl'> & { ssl: boolean | ConnectionOptions; processID: number };

const driverOf = (session: Session): Driver => session.client as Driver;

/** Node adds NODE_EXTRA_CA_CERTS to the roots that it trusts, but not to `rootCertificates`. */
function trustedRoots(): string[] {
  const file = process.env.NODE_EXTRA_CA_CERTS;
  try {
    return [...rootCertificates, ...(file ? [readFileSync(file, 'utf8')] : [])];
  } catch {
    // Node too goes on without a file that it cannot read, and has warned of it.
    return [...rootCertificates];
  }
}

function loginFromText(session: Session, text: string): ProgramLogin {
  const endpoints = resolveEndpoints(text, false);
  const reached = session.endpoint;
  const endpoint =
    endpoints.find(({ address, port }) => address === reached.host && port === reached.port) ?? endpoints[0]!;
  const { parameters } = endpoint;
  const keywords: Parameters = { host: endpoint.host, ...(parameters.hostaddr && { hostaddr: endpoint.address }) };
  for (const name of PASSED_ON) if (parameters[name]) keywords[name] = parameters[name];
  const password = findPassword(endpoint, { warn: () => undefined });
  if (parameters.sslrootcert !== 'system') return { keywords, password, endpoint };
  return { keywords: { ...keywords, sslmode: 'verify-full' }, password, endpoint, roots: trustedRoots().join('\n') };
}

function loginFromDriver({ host, password, ssl }: Driver): ProgramLogin {
  const login = { password: typeof password === 'string' ? password : undefined };
  if (!ssl) return { ...login, keywords: { host, sslmode: 'disable' } };
  const { rejectUnauthorized = true, ca = trustedRoots() } = ssl === true ? {} : ssl;
  if (!rejectUnauthorized) return { ...login, keywords: { host, sslmode: 'require' } };
  return { ...login, keywords: { host, sslmode: 'verify-full' }, roots: [ca].flat().join('\n') };
}

/** `database` is what the owner's session was opened with. */
export function programLogin(session: Session, database: Database): ProgramLogin {
  const login = typeof database === 'string' ? loginFromText(session, database) : loginFromDriver(driverOf(session));
  const { port, user, database: dbname } = session.endpoint;
  return { ...login, keywords: { connect_timeout: '20', ...login.keywords, port: String(port), user, dbname } };
}

export function connectionString(keywords: Parameters): string {
  return Object.entries(keywords)
    .map(([name, value = '']) => `${name}='${value.replaceAll(/['\\]/g, '\\$&')}'`)
    .join(' ');
}

/** The process id that the server named at login. A pooler or a proxy may make up its own. */
export function announcedPid(session: Session): number {
  return driverOf(session).processID;
}
