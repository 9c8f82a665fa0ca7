import type { Session } from '../session.js';
import { findPassword } from './connect.js';
import { resolveEndpoints } from './resolve.js';

/** Paths among them are then read by the owner's server, not by the agent. */
const PASSED_ON = [
  'hostaddr',
  'sslmode',
  'sslrootcert',
  'sslcert',
  'sslkey',
  'sslcrl',
  'channel_binding',
  'connect_timeout',
];

/** postgres_fdw's server and user-mapping options for the endpoint that a session reached. */
export function foreignOptions(
  session: Session,
  text: string,
  owner: string | undefined,
): { server: Record<string, string>; login: Record<string, string> } {
  const endpoints = resolveEndpoints(text, owner !== undefined);
  const reached = session.endpoint;
  const endpoint =
    endpoints.find(({ address, port }) => address === reached.host && port === reached.port) ?? endpoints[0]!;
  const { host, port, database, user, parameters } = endpoint;
  const passedOn = PASSED_ON.flatMap((name) => (parameters[name] ? [[name, parameters[name]] as const] : []));
  const password = findPassword(endpoint, { owner, warn: () => undefined });
  return {
    server: {
      ...Object.fromEntries(passedOn),
      host,
      port: String(port),
      dbname: database,
      ...(parameters.hostaddr && { hostaddr: endpoint.address }),
    },
    login: { user, ...(password && { password }) },
  };
}
