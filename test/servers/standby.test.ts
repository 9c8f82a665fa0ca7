import { execFileSync } from 'node:child_process';
import { expect, it } from 'vitest';
import { unprivileged } from '../../dev/postgres-server.js';
import { encrypt, run, sync, verify } from '../../src/index.js';
import { peopleSql } from '../support/world.js';
import { debianBin, serve, worldOn } from './support.js';

const bin = debianBin();
const primary = await serve({ bin });
const { owner, on } = await worldOn(primary);
await owner.run(peopleSql('people', 5000));
await owner.run(`CREATE SCHEMA mixed; CREATE UNLOGGED TABLE mixed.cache (id serial, v int[]); INSERT INTO mixed.cache DEFAULT VALUES;
  CREATE TABLE mixed.events (kind int) PARTITION BY LIST (kind); CREATE TABLE mixed.lasting PARTITION OF mixed.events FOR VALUES IN (1);
  CREATE UNLOGGED TABLE mixed.passing PARTITION OF mixed.events DEFAULT; INSERT INTO mixed.events VALUES (1), (2)`);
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

it('an unlogged table or partition is stored empty from a standby, with a warning, and whole from the primary', async () => {
  const { target, keyFile } = fromStandby;
  const options = { source: fromStandby.source, target, keyFile, ledger: false as const, schema: 'mixed' };
  const { tables } = await encrypt(options);
  expect(tables.map(({ rows, warnings }) => [rows.source, warnings.join()])).toEqual([
    [0, expect.stringContaining('count as empty: mixed.cache.')],
    [1, expect.stringContaining('count as empty: mixed.passing.')],
  ]);
  expect((await sync(options)).tables.map(({ mode }) => mode)).toEqual(['unchanged', 'unchanged']);
  expect(await verify(options)).toMatchObject({ ok: true });
  expect((await sync({ ...options, source: owner.url })).tables.map(({ rows }) => rows.source)).toEqual([1, 2]);
});
