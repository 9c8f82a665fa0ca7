import { runSecretCommand } from '../../../core/secret-command.js';
import { F2Error } from '../../../core/errors.js';
import type { Side } from '../server-errors.js';
import type { Endpoint } from './resolve.js';

/**
 * Asks for one connection's password, since a cloud's tokens expire within minutes. The command learns from libpq's
 * variables which login it is for, so that one command can serve the source, the ledger and a rehearsal's server.
 */
export async function askForPassword(
  command: string,
  { host, port, user, database }: Endpoint,
  side: Side,
  signal: AbortSignal,
): Promise<string> {
  const failure = (how: string): F2Error => {
    const problem = `The password command for the ${side} ${how}.`;
    const error = new F2Error(side, 'PASSWORD_COMMAND_FAILED', problem, 'Run it by itself to see why.');
    return Object.assign(error, { transient: true });
  };
  const env = { ...process.env, PGHOST: host, PGPORT: String(port), PGUSER: user, PGDATABASE: database };
  const password = (await runSecretCommand(command, { signal, env, failure })).toString().replace(/\r?\n$/, '');
  if (password === '') throw failure('printed nothing');
  if (/[\n\0]/.test(password)) throw failure('printed more than one line');
  return password;
}
