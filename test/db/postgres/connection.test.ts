import { chmodSync, writeFileSync } from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { describe, expect, it } from 'vitest';
import { parseConnectionString } from '../../../src/db/postgres/connection/parse.js';
import { lookUpPassword } from '../../../src/db/postgres/connection/password-file.js';
import { resolveEndpoints } from '../../../src/db/postgres/connection/resolve.js';
import { scratchFolder } from '../../support/world.js';

const HOME = scratchFolder();
const resolve = (text: string, env = {}, isProvider = false) => resolveEndpoints(text, isProvider, { HOME, ...env });

describe('connection strings', () => {
  it.each([
    ['shop', { dbname: 'shop' }],
    ['', {}],
    ["host=db port = 6432 password='a b\\'c' user=me", { host: 'db', port: '6432', password: "a b'c", user: 'me' }],
    [
      'postgresql://me:p%40ss@db:6432/my%20shop?sslmode=require',
      { user: 'me', password: 'p@ss', host: 'db', port: '6432', dbname: 'my shop', sslmode: 'require' },
    ],
    ['postgres:///shop?host=/var/run/pg', { dbname: 'shop', host: '/var/run/pg' }],
    ['postgres://%2Ftmp/shop', { host: '/tmp', dbname: 'shop' }],
    ['postgres://[::1]:1,b/shop', { host: '::1,b', port: '1,', dbname: 'shop' }],
  ])('reads %j', (text, parameters) => {
    expect(parseConnectionString(text)).toEqual(parameters);
  });

  it.each([
    'postgress://me:hunter2@db/shop',
    'postgres://me:hunter2/x@db/shop',
    'postgres://me:hunter2%zz@db/shop',
    "host=db password='hunter2",
    'password=my hunter2=x',
    'host=db password=hunter2 sslmode=maybe',
    'host=db password=hunter2 port=99999',
  ])('refuses %j without showing the password', (text) => {
    expect(() => resolve(text)).toThrow(
      expect.objectContaining({ exitCode: 2, message: expect.not.stringContaining('hunter2') }),
    );
  });
});

describe('defaults', () => {
  it('come from the string, then the service, then the environment', () => {
    writeFileSync(
      path.join(HOME, '.pg_service.conf'),
      '[other]\nport=1\n\n[shop]\n# note\nhost=service-host\nport=7000\n[last]\nuser=nobody\n',
    );
    const env = { PGSERVICE: 'shop', PGHOST: 'env-host', PGPORT: '6000', PGUSER: 'env-user' };
    expect(resolve('port=8000', env)).toMatchObject([
      { host: 'service-host', port: 8000, user: 'env-user', database: 'env-user' },
    ]);
    expect(() => resolve('service=absent')).toThrow(/"absent" is not defined/);
  });

  it("take the system's user when $USER is unset", () => {
    expect(resolve('host=db')[0].user).toBe(os.userInfo().username);
  });

  it("give a provider none of the owner's secrets", () => {
    const env = {
      PGPASSWORD: 'owner',
      PGSSLKEY: 'k',
      PGSSLCERT: 'c',
      PGOPTIONS: '-c x=y',
      PGSERVICE: 'shop',
      PGSSLMODE: 'require',
    };
    expect(resolve('host=cloud', env, true)[0].parameters).toEqual({
      host: 'cloud',
      sslmode: 'require',
      passfile: path.join(HOME, '.pgpass'),
    });
    expect(resolve('host=cloud', { ...env, F2_TARGET_PASSWORD: 'theirs' }, true)[0].parameters.password).toBe('theirs');
    expect(resolve('another_database', env, true)[0].parameters.password).toBe('owner');
  });
});

describe('the password file', () => {
  const file = path.join(HOME, 'passwords');
  writeFileSync(file, '# note\ndb:5432:shop:me:a\\:b\\\\c\n*:*:*:me:anywhere\ncloud:*:*:me:theirs\n', { mode: 0o600 });
  const owner = ['db', '5432', 'shop', 'me'] as const;
  const cloud = ['cloud', '5432', 'shop', 'me'] as const;

  it('gives the first matching line', () => {
    expect(lookUpPassword(file, owner, [], expect.fail)).toBe('a:b\\c');
    expect(lookUpPassword(file, cloud, [], expect.fail)).toBe('anywhere');
  });

  it("passes over the owner's any-host line for a provider", () => {
    expect(lookUpPassword(file, cloud, [owner], expect.fail)).toBe('theirs');
  });

  it('is ignored, with a warning, if others can read it', () => {
    chmodSync(file, 0o644);
    const warnings: string[] = [];
    expect(lookUpPassword(file, owner, [], (warning) => warnings.push(warning))).toBeUndefined();
    expect(warnings).toEqual([expect.stringContaining('chmod 600')]);
  });
});
