import { parseConnectionString } from '../postgres/connection/parse.js';

const SECRETS = ['password', 'sslpassword'];

/** The connection string with no secret in it; the very same string if it has none. */
export function withoutPassword(text: string): string {
  const entries = Object.entries(parseConnectionString(text));
  if (!entries.some(([name]) => SECRETS.includes(name))) return text;
  const quoted = (value: string): string =>
    /^[\w.,/:-]+$/.test(value) ? value : `'${value.replaceAll(/['\\]/g, '\\$&')}'`;
  return entries.flatMap(([name, value = '']) => (SECRETS.includes(name) ? [] : `${name}=${quoted(value)}`)).join(' ');
}
