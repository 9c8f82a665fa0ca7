import { existsSync } from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { invalidConnection, type Parameters, parseConnectionString } from './parse.js';
import { readService } from './service-file.js';

/** One server to try, with every gap filled. */
export interface Endpoint {
  /** A name, an address or a socket directory. Certificates and the password file go by it. */
  host: string;
  /** Where to connect: `hostaddr` if it is given, otherwise the host. */
  address: string;
  port: number;
  user: string;
  database: string;
  parameters: Parameters;
  /** Whether it is a provider's server, rather than another database on the owner's. */
  isElsewhere: boolean;
  /** Whether the connection string itself has the password. */
  hasOwnPassword: boolean;
}

/** The keywords that are honoured, each with its environment variable. */
const VARIABLES: Record<string, string> = {
  host: 'PGHOST',
  hostaddr: 'PGHOSTADDR',
  port: 'PGPORT',
  dbname: 'PGDATABASE',
  user: 'PGUSER',
  password: 'PGPASSWORD',
  passfile: 'PGPASSFILE',
  service: 'PGSERVICE',
  options: 'PGOPTIONS',
  application_name: 'PGAPPNAME',
  connect_timeout: 'PGCONNECT_TIMEOUT',
  channel_binding: 'PGCHANNELBINDING',
  target_session_attrs: 'PGTARGETSESSIONATTRS',
  require_auth: 'PGREQUIREAUTH',
  gssencmode: 'PGGSSENCMODE',
  sslmode: 'PGSSLMODE',
  sslnegotiation: 'PGSSLNEGOTIATION',
  sslcert: 'PGSSLCERT',
  sslkey: 'PGSSLKEY',
  sslrootcert: 'PGSSLROOTCERT',
  sslcrl: 'PGSSLCRL',
  ssl_min_protocol_version: 'PGSSLMINPROTOCOLVERSION',
  ssl_max_protocol_version: 'PGSSLMAXPROTOCOLVERSION',
};
const WITHOUT_VARIABLE = ['sslpassword', 'fallback_application_name', 'keepalives', 'keepalives_idle'];
/** Accepted so that psql's strings work; ignoring them weakens nothing. */
const IGNORED = [
  ...['client_encoding', 'keepalives_interval', 'keepalives_count', 'tcp_user_timeout', 'load_balance_hosts'],
  ...['sslcompression', 'sslsni', 'krbsrvname', 'gsslib', 'gssdelegation'],
];
/** What the environment may say only about the owner's own server. */
const OWNER_ONLY = ['password', 'sslcert', 'sslkey', 'service', 'options', 'hostaddr'];

const CHOICES: Record<string, string[]> = {
  sslmode: ['disable', 'allow', 'prefer', 'require', 'verify-ca', 'verify-full'],
  sslnegotiation: ['postgres', 'direct'],
  channel_binding: ['disable', 'prefer', 'require'],
  gssencmode: ['disable', 'prefer'],
  target_session_attrs: ['any', 'read-write', 'read-only', 'primary', 'standby', 'prefer-standby'],
};

function validate(parameters: Parameters): void {
  for (const [name, value] of Object.entries(parameters)) {
    if (!Object.hasOwn(VARIABLES, name) && !WITHOUT_VARIABLE.includes(name) && !IGNORED.includes(name)) {
      // After an unquoted password, the "keyword" may be the rest of that password.
      throw invalidConnection(`${parameters.password ? 'a keyword' : `the keyword "${name}"`} is not supported`);
    }
    const choices = CHOICES[name];
    if (value && choices && !choices.includes(value))
      throw invalidConnection(`${name} must be one of ${choices.join(', ')}`);
  }
  for (const name of ['connect_timeout', 'keepalives_idle']) {
    if (!/^(-?\d+)?$/.test(parameters[name] ?? ''))
      throw invalidConnection(`${name} must be a whole number of seconds`);
  }
}

function systemUser(env: NodeJS.ProcessEnv): string {
  try {
    return os.userInfo().username;
  } catch {
    // A container may run under a number that has no name.
    if (env.USER) return env.USER;
    throw invalidConnection('no user is given, and this process has no user name');
  }
}

function homeDirectory(env: NodeJS.ProcessEnv): string {
  try {
    return env.HOME ?? os.homedir();
  } catch {
    return '/';
  }
}

export const SOCKET_DIRECTORIES = ['/var/run/postgresql', '/run/postgresql', '/tmp'];

function defaultHost(port: number): string {
  return SOCKET_DIRECTORIES.find((directory) => existsSync(path.join(directory, `.s.PGSQL.${port}`))) ?? 'localhost';
}

/** A string that names only a database stays on the owner's server, as the owner. */
const namesServer = (given: Parameters): boolean =>
  ['host', 'hostaddr', 'port', 'user', 'service'].some((name) => given[name]);

function fillGaps(given: Parameters, isProvider: boolean, env: NodeJS.ProcessEnv): Parameters {
  const elsewhere = isProvider && namesServer(given);
  const inherited: Parameters = {};
  for (const [name, variable] of Object.entries(VARIABLES)) {
    if (env[variable] && !(elsewhere && OWNER_ONLY.includes(name))) inherited[name] = env[variable];
  }
  if (isProvider && env.F2_TARGET_PASSWORD) inherited.password = env.F2_TARGET_PASSWORD;

  const home = homeDirectory(env);
  const certificate = (name: string): string => path.join(home, '.postgresql', name);
  const defaults: Parameters = { passfile: path.join(home, '.pgpass') };
  const defaultFiles = { sslrootcert: 'root.crt', sslcrl: 'root.crl' };
  const clientFiles: Record<string, string> = elsewhere ? {} : { sslcert: 'postgresql.crt', sslkey: 'postgresql.key' };
  for (const [name, file] of Object.entries<string>({ ...defaultFiles, ...clientFiles })) {
    if (existsSync(certificate(file))) defaults[name] = certificate(file);
  }
  const service = given.service ?? inherited.service;
  return { ...defaults, ...inherited, ...(service ? readService(service, env, home) : {}), ...given };
}

/** The servers that psql would try for a connection string, in order. */
export function resolveEndpoints(text: string, isProvider: boolean, env: NodeJS.ProcessEnv = process.env): Endpoint[] {
  const given = parseConnectionString(text);
  const parameters = fillGaps(given, isProvider, env);
  const isElsewhere = isProvider && namesServer(given);
  validate(parameters);
  const list = (name: string): string[] => parameters[name]?.split(',') ?? [''];
  const [hosts, addresses, ports] = [list('host'), list('hostaddr'), list('port')];
  const count = Math.max(hosts.length, addresses.length);
  if (ports.length !== 1 && ports.length !== count) throw invalidConnection('give one port, or one for each host');

  const user = parameters.user || systemUser(env);
  return Array.from({ length: count }, (_, index) => {
    const port = Number(ports[ports.length === 1 ? 0 : index] || 5432);
    if (!Number.isInteger(port) || port < 1 || port > 65535) throw invalidConnection('a port must be from 1 to 65535');
    const host = hosts[index] || addresses[index] || defaultHost(port);
    return {
      host,
      address: addresses[index] || host,
      port,
      user,
      database: parameters.dbname || user,
      parameters,
      isElsewhere,
      hasOwnPassword: Boolean(given.password),
    };
  });
}
