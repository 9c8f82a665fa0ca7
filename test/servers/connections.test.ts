import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import path from 'node:path';
import { afterEach, beforeEach, describe, expect, it, vi } from 'vitest';
import { discover, encrypt, verify } from '../../src/index.js';
import { startProxy } from '../support/proxy.js';
import { peopleSql, scratchFolder } from '../support/world.js';
import { serve, worldOn } from './support.js';

const home = scratchFolder();
const file = (name: string) => path.join(home, name);
function certify(name: string, subject: string, ...args: string[]) {
  const key = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes', '-keyout', file(`${name}.key`)];
  execFileSync('openssl', ['req', '-x509', ...key, '-out', file(`${name}.crt`), '-subj', `/CN=${subject}`, ...args], {
    stdio: 'ignore',
  });
}
const byOurCa = ['-CA', file('ca.crt'), '-CAkey', file('ca.key')];
certify('ca', 'test authority');
certify('stranger', 'another authority');
certify('server', 'localhost', ...byOurCa, '-addext', 'subjectAltName=DNS:localhost');
certify('client', 'certified', ...byOurCa);

const secure = await serve({
  settings: { ssl: 'on', ssl_ca_file: 'ca.crt' },
  files: {
    ...Object.fromEntries(['server.key', 'server.crt', 'ca.crt'].map((name) => [name, readFileSync(file(name))])),
    'pg_hba.conf': [
      'local all all trust',
      'host all postgres 127.0.0.1/32 trust',
      'hostssl all certified 127.0.0.1/32 cert',
      'hostssl all app 127.0.0.1/32 scram-sha-256',
      'hostnossl all legacy 127.0.0.1/32 password',
    ].join('\n'),
  },
});
const clear = await serve();
const { owner, provider, keyFile } = await worldOn(secure);
await owner.run(`CREATE ROLE app LOGIN SUPERUSER PASSWORD 'p@ss w:rd'; CREATE ROLE legacy LOGIN SUPERUSER PASSWORD 'p@ss w:rd';
  CREATE ROLE certified LOGIN SUPERUSER; ${peopleSql('people')}`);

const at = `host=127.0.0.1 port=${secure.port} dbname=owner`;
const app = `${at} user=app password='p@ss w:rd'`;
const inClear = `host=127.0.0.1 port=${clear.port} user=postgres`;
/** Whether a connection string ends up on TLS, as the server sees it. */
const usesTls = async (source: string) =>
  (await discover({ source, table: 'pg_stat_ssl', columns: ['ssl'], where: 'ssl AND pid = pg_backend_pid()' })).rows ===
  1;
const setEnvironment = (variables: Record<string, string>) =>
  Object.entries(variables).forEach(([name, value]) => vi.stubEnv(name, value));

beforeEach(() => void vi.stubEnv('HOME', home));
afterEach(() => vi.unstubAllEnvs());

describe('sslmode', () => {
  it.each([
    ['unset prefers TLS', app, true],
    ['prefer falls back on a server without TLS', `${inClear} sslmode=prefer`, false],
    ['prefer falls back when TLS is turned away', `${at} user=legacy password='p@ss w:rd'`, false],
    ['allow goes on to TLS', `${app} sslmode=allow`, true],
    ['disable stays in the clear', `${at} user=postgres sslmode=disable`, false],
    [
      'require takes any certificate',
      `${app} sslmode=require channel_binding=require require_auth=scram-sha-256`,
      true,
    ],
    ['require can start TLS directly', `${app} sslmode=require sslnegotiation=direct`, true],
    ['verify-ca ignores the name', `${app} sslmode=verify-ca sslrootcert=${file('ca.crt')}`, true],
    [
      'verify-full takes the right name',
      `${app} host=localhost hostaddr=127.0.0.1 sslmode=verify-full sslrootcert=${file('ca.crt')}`,
      true,
    ],
    [
      'a client certificate logs in',
      `${at} user=certified sslcert=${file('client.crt')} sslkey=${file('client.key')}`,
      true,
    ],
    [
      'a socket ignores it',
      `host=${secure.directory} port=${secure.port} user=app dbname=owner sslmode=require`,
      false,
    ],
  ])('%s', async (_, source, expected) => {
    expect(await usesTls(source)).toBe(expected);
  });

  it.each([
    ['require, on a server without TLS', `${inClear} sslmode=require`, /does not support SSL/],
    [
      'require, with a root that did not sign',
      `${app} sslmode=require sslrootcert=${file('stranger.crt')}`,
      /certificate/,
    ],
    ['verify-ca, with no root', `${app} sslmode=verify-ca`, /needs sslrootcert/],
    ['verify-full, under another name', `${app} sslmode=verify-full sslrootcert=${file('ca.crt')}`, /altnames/],
    ["the system's roots", `${app} sslrootcert=system`, /certificate/],
    ['channel_binding=require, without SCRAM', `${at} user=postgres channel_binding=require`, /channel binding/],
    [
      'require_auth, with another method',
      `${at} user=legacy password=x sslmode=disable require_auth=!password`,
      /require_auth forbids/,
    ],
    ['a wrong password', `${app} password=hunter2 sslmode=require`, /password authentication failed/],
  ])('refuses %s', async (_, source, message) => {
    await expect(usesTls(source)).rejects.toMatchObject({ transient: false, message: expect.stringMatching(message) });
  });
});

it('the whole job runs over TLS with SCRAM, from a service file and .pgpass', async () => {
  writeFileSync(file('.pgpass'), `localhost:${secure.port}:*:app:p@ss w\\:rd\n`, { mode: 0o600 });
  writeFileSync(
    file('.pg_service.conf'),
    `[shop]\nhost=localhost\nhostaddr=127.0.0.1\nport=${secure.port}\nuser=app\ndbname=owner\n`,
  );
  setEnvironment({ PGSERVICE: 'shop', PGSSLMODE: 'verify-full', PGSSLROOTCERT: file('ca.crt') });
  const options = { table: 'people', target: 'service=shop dbname=provider', keyFile };
  await encrypt(options);
  expect(await verify(options)).toMatchObject({ ok: true });
});

it("the owner's password is not sent to a provider that asks for one in the clear", async () => {
  const proxy = await startProxy(provider.url.replace('postgres@', 'legacy@'));
  setEnvironment({
    PGHOST: '127.0.0.1',
    PGPORT: String(secure.port),
    PGUSER: 'app',
    PGDATABASE: 'owner',
    PGPASSWORD: 'p@ss w:rd',
    PGOPTIONS: '-c app.secret=owners',
  });
  const options = { table: 'people', target: proxy.url, keyFile };
  await expect(encrypt(options)).rejects.toMatchObject({
    exitCode: 4,
    message: expect.stringContaining('F2_TARGET_PASSWORD'),
  });
  await expect(discover({ table: 'f2_encrypted.people', db: proxy.url })).rejects.toMatchObject({
    code: 'CONNECTION_FAILED',
  });
  expect(proxy.sent().toString('latin1')).toContain('legacy');
  expect(proxy.sent().toString('latin1')).not.toMatch(/p@ss|owners/);

  vi.stubEnv('F2_TARGET_PASSWORD', 'p@ss w:rd');
  expect((await encrypt(options)).rows.source).toBe(200);
});

it('tries each host in turn, and gives up on a silent one after connect_timeout', async () => {
  const proxy = await startProxy(owner.url);
  proxy.set({ after: /user/, action: () => new Promise(() => undefined) });
  const ports = [1, new URL(proxy.url).port, secure.port];
  const source = `host=127.0.0.1,127.0.0.1,127.0.0.1 port=${ports} user=postgres dbname=owner sslmode=disable connect_timeout=1`;
  expect((await discover({ source, table: 'people' })).rows).toBe(200);
  expect(proxy.hasSprung()).toBe(true);
});
