import { readdirSync, writeFileSync } from 'node:fs';
import path from 'node:path';
import { describe, expect, it } from 'vitest';
import { audit, decrypt, encrypt, plan, run, status, sync, verify } from '../../../src/index.js';
import { tablePattern } from '../../../src/db/postgres/name-pattern.js';
import { cli } from '../../support/cli.js';
import { putSealed, sealedOf } from '../../support/manifests.js';
import { startProxy } from '../../support/proxy.js';
import { createWorld, peopleSql, storedState } from '../../support/world.js';

const namesIn = ({ tables }: { tables: { table: string }[] }) => tables.map(({ table }) => table);

async function shop() {
  const world = await createWorld();
  await world.owner.run(
    `${peopleSql('a', 30)}; ${peopleSql('b', 40)}; ${peopleSql('log_1', 5)}; CREATE VIEW v AS TABLE a`,
  );
  return { ...world, all: { ...world.common, schema: 'public' } };
}

it.each([
  ['log_*', ['public.log_1', 'sales.log_2']],
  ['LOG_?', ['public.log_1', 'sales.log_2']],
  ['sales.*', ['sales.log_2', 'sales.Old.x$']],
  ['log_(1|3)', ['public.log_1']],
  ['"Old."x$', ['sales.Old.x$']],
  ['"log_*"', []],
  ['log', []],
])('the pattern %s picks what pg_dump would', (pattern, picked) => {
  const tables = [
    ['public', 'log_1'],
    ['sales', 'log_2'],
    ['sales', 'Old.x$'],
  ].map(([schema, name]) => ({ schema, name }));
  expect(tables.filter(tablePattern(pattern)).map(({ schema, name }) => `${schema}.${name}`)).toEqual(picked);
});

it('every job takes a schema, in which a partitioned table counts once and an heir by itself', async () => {
  const { owner, all, folder } = await shop();
  await owner.run(`CREATE TABLE p (id int) PARTITION BY LIST (id); CREATE TABLE p1 PARTITION OF p DEFAULT; INSERT INTO p VALUES (1), (2);
    CREATE TABLE heir () INHERITS (a); INSERT INTO heir (id) VALUES (99)`);
  const chosen = { ...all, excludeTable: ['log_*'] };
  const names = ['public.a', 'public.b', 'public.heir', 'public.p'];
  for (const job of [plan, encrypt, sync, verify, audit] as (typeof sync)[]) {
    const result = await job(chosen);
    expect([namesIn(result), result.tables.map(({ rows }) => rows.source)]).toEqual([names, [30, 40, 1, 2]]);
  }
  expect(await verify(all)).toMatchObject({ ok: true });
  expect(namesIn(await sync(all))).toEqual(names);

  await decrypt({ ...all, into: 'back' });
  expect(await owner.cells('TABLE back.a')).toEqual(await owner.cells('SELECT * FROM ONLY a'));
  await decrypt({ ...all, output: path.join(folder, 'csv') });
  expect(readdirSync(path.join(folder, 'csv')).sort()).toEqual(['a.csv', 'b.csv', 'heir.csv', 'p.csv']);
});

it('tables are read under one snapshot, and published in one commit or not at all', async () => {
  const { owner, provider, common } = await shop();
  const proxy = await startProxy(provider.url);
  const both = { ...common, target: proxy.url, tables: ['a', 'b'] };
  proxy.set({ after: /FROM STDIN/, action: () => owner.run('DELETE FROM b WHERE id > 10') });
  expect((await encrypt(both)).tables.map(({ rows }) => rows.source)).toEqual([30, 40]);

  const state = async () => [await storedState(provider, 'a'), await storedState(provider, 'b')];
  const before = await state();
  proxy.set({ after: /COPY "f2_encrypted"."b"/, action: ({ cut }) => cut() });
  await expect(encrypt(both)).rejects.toMatchObject({ exitCode: 4 });
  expect(await state()).toEqual(before);
  expect((await status(common)).tables.map(({ outcome }) => outcome)).toEqual(['failed', 'failed']);
});

it('all refusals are listed together, before any row is read', async () => {
  const { owner, provider, common } = await shop();
  await owner.run(
    'CREATE TABLE bare (); CREATE TABLE own (_f2_x int); CREATE SCHEMA other; CREATE TABLE other.a (id int)',
  );
  await provider.run('CREATE SCHEMA f2_encrypted; CREATE TABLE f2_encrypted.b ()');
  const steps: unknown[] = [];
  const failure = await encrypt({
    ...common,
    tables: ['a', 'absent', 'b', 'bare', 'own', 'other.a'],
    onProgress: (event) => steps.push(event),
  }).catch((error) => error);
  expect(failure.exitCode).toBe(2);
  expect(failure.message.match(/(?<=\[)[A-Z_]+/g).sort()).toEqual([
    'INVALID_OPTION',
    'NOT_OURS',
    'NO_COLUMNS',
    'RESERVED_COLUMN',
    'TABLE_NOT_FOUND',
  ]);
  expect([steps, await provider.has('f2_encrypted.a')]).toEqual([[], false]);
});

it("sync takes in a new table with the schema's settings, and removes a departed one only on request", async () => {
  const { owner, provider, all } = await shop();
  await encrypt({ ...all, split: 'all' });
  await owner.run(`DROP TABLE b; ${peopleSql('c', 9)}; DELETE FROM log_1 WHERE id = 1`);
  expect(await verify(all)).toMatchObject({ ok: false, unstored: ['public.c'] });
  const missing = { table: 'public.b', target: 'f2_encrypted.b' };
  expect(await sync(all)).toMatchObject({
    tables: [{ mode: 'unchanged' }, { table: 'public.c', mode: 'full' }, { mode: 'delta' }],
    missing: [{ ...missing, dropped: false }],
    warnings: expect.arrayContaining([expect.stringContaining('--drop-missing')]),
  });
  expect([await provider.has('f2_encrypted.b'), (await verify(all)).ok]).toEqual([true, true]);

  await owner.run('DELETE FROM c WHERE id = 1');
  expect(await sync({ ...all, dropMissing: true })).toMatchObject({
    tables: [{}, { mode: 'delta' }, {}],
    missing: [{ ...missing, dropped: true }],
  });
  expect([await provider.has('f2_encrypted.b'), await sealedOf(provider, 'b')]).toEqual([false, undefined]);
});

describe('in a schema,', () => {
  it('a table that is damaged, gone or put back to an earlier version fails, and the others are still checked', async () => {
    const { provider, all } = await shop();
    await encrypt(all);
    const earlier = await sealedOf(provider, 'log_1');
    await provider.run('CREATE TABLE earlier AS TABLE f2_encrypted.log_1');
    await encrypt(all);
    const failing = async () =>
      (await verify({ ...all, ledger: false })).tables.map(({ problems }) => problems[0]?.code);

    await provider.run(`UPDATE f2_encrypted.a SET id = repeat('x', 999)::bytea WHERE _f2_row = 2`);
    expect(await failing()).toEqual(['TAMPERED', undefined, undefined]);
    await provider.run(`DROP TABLE f2_encrypted.b; DELETE FROM f2_encrypted._f2_manifest WHERE table_name = 'b';
      TRUNCATE f2_encrypted.log_1; INSERT INTO f2_encrypted.log_1 TABLE earlier`);
    await putSealed(provider, 'log_1', earlier);
    expect(await failing()).toEqual(['TAMPERED', 'TAMPERED', 'TAMPERED']);
  });

  it('one damaged table lets decrypt restore none', async () => {
    const { owner, provider, all, folder } = await shop();
    await encrypt(all);
    await provider.run('DELETE FROM f2_encrypted.b WHERE _f2_row = 1');
    const output = path.join(folder, 'none');
    for (const place of [{ into: 'back' }, { output }])
      await expect(decrypt({ ...all, ...place })).rejects.toMatchObject({ code: 'TAMPERED' });
    expect([await owner.has('back.a'), readdirSync(output)]).toEqual([false, []]);
  });
});

it('a configuration lists tables, groups and schemas', async () => {
  const { owner, provider, keyFile, folder } = await shop();
  const config = path.join(folder, 'f2-pg.yaml');
  writeFileSync(
    config,
    `source: ${owner.url}\ntarget: ${provider.url}\nkey-file: ${keyFile}\ncheck: true\ntables:
  - schema: public\n    exclude-table: [log_*]
  - tables: [a, log_1]\n    target-schema: pair
  - schema: absent`,
  );
  const { ok, tables } = await run({ config });
  expect([ok, namesIn({ tables })]).toEqual([false, ['public.a', 'public.b', 'public.a', 'public.log_1', 'absent.*']]);
  expect(tables).toMatchObject([
    { checked: true },
    {},
    { target: 'pair.a' },
    {},
    { error: { code: 'TABLE_NOT_FOUND' } },
  ]);
  expect((await status({ config })).tables.map(({ outcome }) => outcome)).toEqual([
    ...Array(4).fill('succeeded'),
    'failed',
  ]);
});

it('the command line prints a list for several tables, and one line of progress for each', async () => {
  const { flags } = await shop();
  const { stdout, stderr } = await cli(['encrypt', 'a', 'b', ...flags]);
  expect(stdout).toMatch(/Encrypted 2 tables.*table +rows +added.*public\.a +30 .*public\.b +40 .*70 real/s);
  expect(stderr).toBe('[1/2] public.a: reading rows\n[2/2] public.b: reading rows\ncommitting\n');
  const listed = (await cli(['verify', '--schema', 'public', '--exclude-table', 'b', ...flags, '--json'])).json();
  expect(listed).toMatchObject({ ok: true, tables: [{ table: 'public.a', checks: { source: 'passed' } }] });
});
