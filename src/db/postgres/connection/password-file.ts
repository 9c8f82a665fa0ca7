import { statSync } from 'node:fs';
import { readTextFile } from '../../../core/text-file.js';

/** Host, port, database and user, as a line of the password file gives them. */
export type Login = readonly [string, string, string, string];

const FIELD = /((?:\\.|[^:\\])*)(?::|$)/g;
const unescape = (field: string): string => field.replaceAll(/\\(.)/g, '$1');
const matches = (fields: string[], login: Login): boolean =>
  login.every((value, index) => fields[index] === '*' || unescape(fields[index]!) === value);

/**
 * Finds a password as libpq does. A line for any host that also serves one of `ownerLogins` is the owner's
 * password, so it is passed over.
 */
export function lookUpPassword(
  file: string,
  login: Login,
  ownerLogins: Login[],
  warn: (message: string) => void,
): string | undefined {
  const stats = statSync(file, { throwIfNoEntry: false });
  if (!stats?.isFile()) return undefined;
  if (process.platform !== 'win32' && stats.mode & 0o077) {
    warn(`The password file ${file} is ignored because others can access it. Run chmod 600 on it.`);
    return undefined;
  }
  const line = readTextFile(file, 'password file')
    .split('\n')
    .filter((text) => !text.startsWith('#'))
    .map((text) => [...text.matchAll(FIELD)].map((match) => match[1]!))
    .filter((fields) => fields.length >= 5 && matches(fields, login))
    .find((fields) => fields[0] !== '*' || !ownerLogins.some((owner) => matches(fields, owner)));
  return line && unescape(line[4]!);
}
