import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { describe, expect, it } from 'vitest';
import { audit, decrypt, discover, query, sync, verify, versions } from '../../../src/index.js';
import { createDatabase, type Db } from '../../support/database.js';

const read = (file: string) => readFileSync(new URL(file, import.meta.url), 'utf8');
const sorted = async (from: Db, table: string) => (await from.cells(`TABLE ${table}`)).sort();
const db = await createDatabase('format');
await db.run(read('../../fixtures/format-1/plain.sql') + read('../../fixtures/format-1/stored.sql'));
const common = { source: db.url, key: read('../../fixtures/format-1/test-only.key') };

it.each(['grouped', 'synced'])('format 1: the %s table decrypts and verifies', async (table) => {
  await decrypt({ ...common, table, into: `${table}_back` });
  expect((await db.cells(`TABLE ${table}_back`)).sort()).toEqual((await db.cells(`TABLE plain.${table}`)).sort());
  expect(await verify({ ...common, table })).toMatchObject({
    ok: true,
    checks: { source: 'passed', dependencies: 'passed' },
  });
});

it('format 1: the table that was encrypted in place comes back with its definition', async () => {
  await decrypt({ ...common, table: 'in_place', inPlace: true });
  expect(await db.cells('TABLE in_place')).toEqual(await db.cells('TABLE plain.in_place'));
  expect(await db.rows('INSERT INTO in_place DEFAULT VALUES RETURNING id, day::text')).toEqual([
    { id: 4, day: '2020-02-29' },
  ]);
});

it('format 1: a copy elsewhere is another source, and sync says so rather than overwrite it', async () => {
  await expect(sync({ ...common, table: 'plain.synced' })).rejects.toMatchObject({ code: 'OTHER_SOURCE' });
});

describe('format 2:', async () => {
  const [owner, provider] = [await createDatabase('owner'), await createDatabase('provider')];
  await owner.run(read('../../fixtures/format-2/plain.sql'));
  await provider.run(read('../../fixtures/format-2/stored.sql'));
  const key = read('../../fixtures/format-2/test-only.key');
  const remote = { source: owner.url, target: provider.url, key };

  it.each(['plain.grouped', 'shop.items', 'shop.kinds'])('%s verifies, and hides its frequencies', async (table) => {
    expect(await verify({ ...remote, table })).toMatchObject({
      ok: true,
      checks: { source: 'passed', dependencies: 'passed' },
    });
    expect(await audit({ ...remote, table })).toMatchObject({ ok: true });
  });

  it('the schema is rebuilt from its record', async () => {
    const empty = await createDatabase('empty');
    expect(await decrypt({ ...remote, source: empty.url, schema: 'shop', restore: true })).toMatchObject({
      leftOut: [],
    });
    for (const table of ['shop.items', 'shop.named'])
      expect(await sorted(empty, table)).toEqual(await sorted(owner, table));
    expect(await empty.value(`INSERT INTO shop.kinds (name) VALUES ('next') RETURNING id`)).toBe(7);
  });

  it('the table in place comes back with its dependents', async () => {
    await decrypt({ source: provider.url, key, table: 'here.kinds', inPlace: true });
    expect(await sorted(provider, 'here.named')).toEqual(await sorted(owner, 'shop.named'));
    await expect(provider.run('DELETE FROM here.kinds')).rejects.toThrow(/foreign key/);
  });

  it("a rotated table decrypts from its rows' copy of the manifest", async () => {
    await provider.run(`DELETE FROM f2_encrypted._f2_manifest WHERE table_name = 'grouped'`);
    await decrypt({ ...remote, table: 'grouped', into: 'back' });
    expect(await sorted(owner, 'back')).toEqual(await sorted(owner, 'plain.grouped'));
  });
});

describe('format 3:', async () => {
  const [owner, provider] = [await createDatabase('owner3'), await createDatabase('provider3')];
  await owner.run(read('../../fixtures/format-3/plain.sql'));
  await provider.run(read('../../fixtures/format-3/stored.sql'));
  const key = read('../../fixtures/format-3/test-only.key');
  const remote = { source: owner.url, target: provider.url, key };

  it.each([
    { table: 'plain.grouped', targetSchema: 'f2_grouped', maxLhs: null },
    { table: 'shop.items', maxLhs: 2 },
    { table: 'public.kinds', maxLhs: 2 },
  ])('$table verifies, and hides its frequencies', async ({ maxLhs, ...name }) => {
    expect(await verify({ ...remote, ...name })).toMatchObject({
      ok: true,
      maxLhs,
      checks: { source: 'passed', dependencies: 'passed' },
    });
    expect(await audit({ ...remote, ...name })).toMatchObject({ ok: true });
  });

  it('an index that a delta wrote finds a row, with the value in its tail', async () => {
    const { rows, read } = await query({ ...remote, sql: 'SELECT remark FROM shop.items WHERE id = 5' });
    expect(rows).toEqual([['r'.repeat(200)]]);
    expect(read).toMatchObject([{ by: 'index', rows: 1 }]);
    expect(await provider.column('SELECT DISTINCT length(note) FROM f2_encrypted."shop.items"')).toEqual([12]);
  });

  it('the database is rebuilt from its record', async () => {
    const empty = await createDatabase('empty3');
    expect(await decrypt({ ...remote, source: empty.url, allSchemas: true, restore: true })).toMatchObject({
      leftOut: [],
    });
    for (const table of ['shop.items', 'shop.named', 'public.kinds'])
      expect(await sorted(empty, table)).toEqual(await sorted(owner, table));
  });

  it('the tables in place come back with their dependents', async () => {
    await decrypt({ source: provider.url, key, schema: 'here', inPlace: true });
    for (const table of ['items', 'named'])
      expect(await sorted(provider, `here.${table}`)).toEqual(await sorted(owner, `shop.${table}`));
  });
});

describe('format 4:', async () => {
  const [owner, provider] = [await createDatabase('owner4'), await createDatabase('provider4')];
  const [plain, changes] = ['plain', 'changes'].map((name) => read(`../../fixtures/format-4/${name}.sql`));
  await owner.run(plain + changes);
  await provider.run(read('../../fixtures/format-4/stored.sql'));
  const remote = { source: owner.url, target: provider.url, key: read('../../fixtures/format-4/test-only.key') };

  it('the root lists both versions, and each table verifies', async () => {
    expect((await versions(remote)).versions).toMatchObject([
      { version: 1, tables: { length: 3 } },
      {
        version: 2,
        changes: expect.arrayContaining([{ table: 'shop.items', what: 'changed', inserted: 1, deleted: 6 }]),
      },
    ]);
    expect(await verify({ ...remote, tables: ['shop.items', 'shop.kinds'] })).toMatchObject({ ok: true });
  });

  it.each([1, 2])('version %i is rebuilt with its definitions and sequences', async (asOf) => {
    const [empty, then] = [await createDatabase('empty4'), await createDatabase('then4')];
    await then.run(asOf === 1 ? plain : plain + changes);
    await decrypt({ ...remote, source: empty.url, allSchemas: true, restore: true, asOf });
    for (const table of ['shop.items', 'shop.named', ...(asOf === 1 ? ['dropped'] : [])])
      expect(await sorted(empty, table)).toEqual(await sorted(then, table));
    expect(await empty.value(`SELECT nextval('shop.kinds_id_seq')::int`)).toBe(4 + asOf);
  });

  it('a lookup reads both segments of an index, and passes by a deleted row', async () => {
    const sql = 'SELECT id, constant FROM shop.items WHERE id IN (49, 50, 1000) ORDER BY id';
    const { rows, read } = await query({ ...remote, sql });
    expect([rows.join(' '), read]).toMatchObject(['49,1 1000,2', [{ by: 'index', rows: 2 }]]);
  });

  it('with no key, the near sample gives its rule, and the table the age of its FDs', async () => {
    expect(await discover({ db: provider.url, table: 'f2_encrypted."shop.items"', near: true })).toMatchObject({
      nearFds: expect.arrayContaining([expect.objectContaining({ lhs: ['kind'], rhs: 'label' })]),
      fdsAsOf: expect.any(String),
    });
  });
});

it('released migrations never change', () => {
  const digestOf = (name: string) =>
    createHash('sha256')
      .update(read(`../../../migrations/${name}.sql`))
      .digest('hex')
      .slice(0, 16);
  expect(['0001-ledger', '0002-requests', '0003-row-digests', '0004-bounds-and-rehearsals'].map(digestOf)).toEqual([
    'a0e613f503825111',
    '05e1e8d55f2a4589',
    '049995754b2b86c1',
    '2c7964a9bd682931',
  ]);
});

it('a store of format 3 gets its first root with its next write, and what it held is version 1', async () => {
  const [owner, provider, empty] = [await createDatabase('o'), await createDatabase('p'), await createDatabase('e')];
  await owner.run(read('../../fixtures/format-3/plain.sql'));
  await provider.run(read('../../fixtures/format-3/stored.sql'));
  const remote = { source: owner.url, target: provider.url, key: read('../../fixtures/format-3/test-only.key') };
  const before = await sorted(owner, 'shop.named');
  await owner.run('DROP SCHEMA plain CASCADE; DELETE FROM shop.items WHERE id > 5; DROP TABLE public.kinds');
  await sync({ ...remote, allSchemas: true, replace: true, dropMissing: true, keep: 2 });
  expect((await versions(remote)).versions.map(({ tables }) => tables.length)).toEqual([3, 2]);
  await decrypt({ ...remote, source: empty.url, allSchemas: true, restore: true, asOf: 1 });
  expect([await sorted(empty, 'shop.named'), await empty.count('public.kinds')]).toEqual([before, 20]);
});
