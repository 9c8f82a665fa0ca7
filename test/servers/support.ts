import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync } from 'node:fs';
import { type Server, type ServerOptions, startServer } from '../../dev/postgres-server.js';
import { atEnd, Db } from '../support/database.js';
import { worldOf } from '../support/world.js';

export async function serve(options: ServerOptions = {}) {
  const server = await startServer({ ...options, settings: { fsync: 'off', ...options.settings } });
  atEnd(() => server.stop());
  return server;
}

export async function databaseOn(server: Server, name: string) {
  await (await Db.connect(server.url())).run(`CREATE DATABASE ${name}`);
  return Db.connect(server.url(name));
}

export const worldOn = async (owner: Server, provider = owner) =>
  worldOf(await databaseOn(owner, 'owner'), await databaseOn(provider, 'provider'));

/** Debian's PostgreSQL, for the client programs that the embedded one lacks. */
export function debianBin() {
  const root = '/usr/lib/postgresql';
  if (!existsSync(root))
    throw new Error('These tests need Debian packages: apt-get install postgresql pgbouncer openssl');
  return `${root}/${Math.max(...readdirSync(root).map(Number))}/bin`;
}

/** pg_dump's output, less the random token that it wraps a dump in. */
export function dump(url: string, ...args: string[]) {
  return execFileSync(`${debianBin()}/pg_dump`, [...args, url], { encoding: 'utf8' }).replaceAll(
    /^\\(un)?restrict .*$/gm,
    '',
  );
}

export function restore(url: string, input: string) {
  execFileSync(`${debianBin()}/psql`, ['-Xq', '-v', 'ON_ERROR_STOP=1', url], { input, stdio: 'pipe' });
}

/** The seeds of a range such as `1-100`, from SEEDS if it is set. */
export function seeds(usual: string) {
  const [first, last = first] = (process.env.SEEDS ?? usual).split('-').map(Number);
  return Array.from({ length: last - first + 1 }, (_, index) => first + index);
}
