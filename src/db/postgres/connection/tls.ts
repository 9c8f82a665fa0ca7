import { readFileSync } from 'node:fs';
import { isIP } from 'node:net';
import { checkServerIdentity, type ConnectionOptions, type SecureVersion } from 'node:tls';
import { codeOf } from '../../../core/errors.js';
import { invalidConnection } from './parse.js';
import type { Endpoint } from './resolve.js';

function readPem(keyword: string, file: string | undefined): Buffer | undefined {
  if (!file) return undefined;
  try {
    return readFileSync(file);
  } catch (error) {
    throw invalidConnection(`${keyword} ${file} cannot be read (${codeOf(error) ?? 'unknown error'})`);
  }
}

function tlsOptions({ host, parameters }: Endpoint, mode: string): ConnectionOptions {
  const { sslrootcert, sslcrl, sslcert, sslkey, sslpassword } = parameters;
  if (mode.startsWith('verify') && !sslrootcert) {
    throw invalidConnection(`sslmode=${mode} needs sslrootcert: a file, or "system" for Node's trusted roots`);
  }
  return {
    // As in libpq, a root certificate is checked whenever there is one.
    rejectUnauthorized: Boolean(sslrootcert),
    ca: sslrootcert === 'system' ? undefined : readPem('sslrootcert', sslrootcert),
    crl: readPem('sslcrl', sslcrl),
    cert: readPem('sslcert', sslcert),
    key: readPem('sslkey', sslkey),
    passphrase: sslpassword,
    servername: isIP(host) ? undefined : host,
    minVersion: (parameters.ssl_min_protocol_version || 'TLSv1.2') as SecureVersion,
    maxVersion: (parameters.ssl_max_protocol_version || 'TLSv1.3') as SecureVersion,
    checkServerIdentity: (_, certificate) =>
      mode === 'verify-full' ? checkServerIdentity(host, certificate) : undefined,
  };
}

/** The ways to try a server under libpq's `sslmode`, in order; `false` is in the clear. */
export function transports(endpoint: Endpoint): (ConnectionOptions | false)[] {
  const { sslmode, sslrootcert, sslnegotiation } = endpoint.parameters;
  const mode = sslmode || (sslrootcert === 'system' ? 'verify-full' : 'prefer');
  if (endpoint.address.startsWith('/')) return [false];
  if (sslrootcert === 'system' && mode !== 'verify-full')
    throw invalidConnection('sslrootcert=system needs sslmode=verify-full');
  if (sslnegotiation === 'direct' && ['disable', 'allow', 'prefer'].includes(mode)) {
    throw invalidConnection('sslnegotiation=direct needs sslmode=require or stronger');
  }
  if (mode === 'disable') return [false];
  const tls = tlsOptions(endpoint, mode);
  if (mode === 'allow') return [false, tls];
  return mode === 'prefer' ? [tls, false] : [tls];
}
