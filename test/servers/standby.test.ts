import { execFileSync } from 'node:child_process';
import { expect, it } from 'vitest';
import { unprivileged } from '../../dev/postgres-server.js';
import { encrypt, run, verify } from '../../src/index.js';
import { peopleSql } from '../support/world.js';
import { debianBin, serve, worldOn } from './support.js';

const bin = debianBin();
const primary = await serve({ bin });
const { owner, on } = await worldOn(primary);
await owner.run(peopleSql('people', 5000));
const standby = await serve({
  bin,
  create: (data) =>
    execFileSync(`${bin}/pg_basebackup`, ['-d', primary.url(), '-D', data, '-R', '-c', 'fast', '--no-sync'], {
      ...unprivileged,
      cwd: '/',
    }),
});
const fromStandby = { ...on('people'), source: standby.url('owner'), sampleRows: 50 };

it('a hot standby is a source, with a warning that there is no ledger', async () => {
  expect((await encrypt(fromStandby)).warnings).toEqual([expect.stringContaining('not recorded')]);
  expect(await verify(on('people'))).toMatchObject({ ok: true });
});

it('run shares its snapshot there, and records on the primary', async () => {
  const { tables } = await run({ config: { tables: [{ ...fromStandby, ledger: owner.url }] } });
  expect(tables).toMatchObject([{ ok: true, mode: 'unchanged', warnings: [] }]);
  expect(await owner.column('SELECT mode FROM f2.runs')).toEqual(['unchanged']);
});

it('a standby is no target, and target_session_attrs passes it by', async () => {
  await expect(encrypt({ ...on('people'), target: standby.url('provider') })).rejects.toMatchObject({
    code: 'TARGET_READ_ONLY',
    exitCode: 4,
  });
  const target = `postgres://postgres@127.0.0.1:${standby.port},127.0.0.1:${primary.port}/provider?target_session_attrs=read-write`;
  expect((await encrypt({ ...on('people'), target })).targetAddress).toBe(`127.0.0.1:${primary.port}/provider`);
});
