import path from 'node:path';
import { expect, it } from 'vitest';
import { decrypt } from '../../../src/api/commands/decrypt.js';
import { encrypt } from '../../../src/api/commands/encrypt.js';
import { keygen } from '../../../src/api/commands/keygen.js';
import { query } from '../../../src/api/commands/query.js';
import { rotateKey } from '../../../src/api/commands/rotate-key.js';
import { sync } from '../../../src/api/commands/sync.js';
import { verify } from '../../../src/api/commands/verify.js';
import { createWorld, peopleSql, refusal } from '../../support/world.js';

const world = await createWorld();
const { owner, provider, common, on } = world;
const lookUp = (table: string, where: string, more = {}) =>
  query({ ...common, sql: `SELECT id, name FROM ${table} WHERE ${where} ORDER BY id`, ...more });
const pagesOf = (table: string) => `f2_encrypted._f2_manifest WHERE starts_with(table_name, '_f2_page:"${table}"')`;
const DAMAGED = { code: 'TAMPERED', exitCode: 1 };

async function indexed(table: string, rows = 2000) {
  await owner.run(peopleSql(table, rows));
  await encrypt({ ...on(table), split: 'all', index: ['id', 'zip'] });
}

it('a delta adds one page to each index, and leaves the others as they are', async () => {
  await indexed('kept');
  const before = await provider.column(`SELECT md5(body) FROM ${pagesOf('kept')}`);
  await owner.run('UPDATE kept SET zip = 3 WHERE id % 400 = 0; DELETE FROM kept WHERE id = 26');
  expect(await sync(on('kept'))).toMatchObject({ mode: 'delta' });
  const { rows, read } = await lookUp('kept', 'zip = 3');
  expect(rows).toEqual(await owner.cells('SELECT id, name FROM kept WHERE zip = 3 ORDER BY id'));
  expect(read).toMatchObject([{ by: 'index', rows: rows.length }]);
  expect(await provider.count(`${pagesOf('kept')} AND md5(body) = ANY ('{${before}}')`)).toBe(before.length);
  expect(await provider.count(pagesOf('kept'))).toBe(before.length + 2);
  expect(await sync(on('kept'))).toMatchObject({ mode: 'unchanged' });
  expect(await sync({ ...on('kept'), index: false })).toMatchObject({ mode: 'delta', inserted: 0, deleted: 0 });
  expect([await provider.count(pagesOf('kept')), (await lookUp('kept', 'id = 1')).read[0].by]).toEqual([0, 'full']);
  await owner.run('UPDATE kept SET zip = 3 WHERE id % 300 = 0');
  expect(await sync({ ...on('kept'), index: ['zip'] })).toMatchObject({ mode: 'delta' });
  const again = await lookUp('kept', 'zip = 3');
  expect(again.rows).toEqual(await owner.cells('SELECT id, name FROM kept WHERE zip = 3 ORDER BY id'));
  expect(again.read).toMatchObject([{ by: 'index', rows: again.rowCount }]);
});

it('a value that runs over several pages is found whole', async () => {
  await owner.run(
    `CREATE TABLE skewed AS SELECT n AS id, 'x' AS name, CASE WHEN n <= 900 THEN 0 ELSE nullif(n % 50, 1) + 1 END AS zip FROM generate_series(1, 3000) AS n`,
  );
  await encrypt({ ...on('skewed'), index: ['zip'] });
  expect((await lookUp('skewed', 'zip = 0')).read).toMatchObject([{ by: 'index', rows: 900 }]);
  const stored = await provider.count('f2_encrypted.skewed');
  expect(
    await provider.rows(`SELECT count(*)::int, count(DISTINCT length(body))::int AS lengths FROM ${pagesOf('skewed')}`),
  ).toEqual([{ count: Math.ceil(stored / 330), lengths: 1 }]);
});

it.each([
  ['withheld', (pages: string) => `DELETE FROM ${pages}`],
  [
    'altered',
    (pages: string) =>
      `UPDATE ${pages.replace(' WHERE', ' SET body = set_byte(body, 99, get_byte(body, 99) # 1) WHERE')}`,
  ],
  [
    'moved',
    (pages: string) =>
      `UPDATE ${pages.replace(' WHERE', ` SET body = (SELECT body FROM ${pages} ORDER BY table_name DESC LIMIT 1) WHERE`)}`,
  ],
  ['stale', (pages: string) => `DELETE FROM ${pages}; INSERT INTO f2_encrypted._f2_manifest TABLE stale_pages`],
])('a page that is %s fails a lookup and verify, and sync --check repairs it', async (table, damage) => {
  await indexed(table, 500);
  await provider.run(`CREATE TABLE ${table}_pages AS SELECT * FROM ${pagesOf(table)}`);
  await owner.run(`UPDATE ${table} SET zip = zip + 1 WHERE id = 9`);
  await sync(on(table));
  await provider.run(damage(pagesOf(table)));
  await expect(lookUp(table, 'id = 7')).rejects.toMatchObject(DAMAGED);
  expect(await verify(on(table))).toMatchObject({ ok: false, checks: { seals: 'failed' } });
  expect((await lookUp(table, 'id = 7', { index: false })).rowCount).toBe(1);
  await decrypt({ ...on(table), into: `${table}_back` });
  expect(await sync({ ...on(table), check: true })).toMatchObject({ reason: 'damaged' });
  expect((await lookUp(table, 'id = 7')).rowCount).toBe(1);
});

it('a row that is withheld, doubled, or left over from a delta that was undone fails a lookup', async () => {
  await indexed('forked', 300);
  const state = `CREATE TABLE rows_then AS TABLE f2_encrypted.forked; CREATE TABLE store_then AS TABLE f2_encrypted._f2_manifest`;
  await provider.run(state);
  const delta = async (name: string) => {
    await owner.run(`UPDATE forked SET name = '${name}' WHERE id = 7`);
    expect(await sync({ ...on('forked'), ledger: false })).toMatchObject({ mode: 'delta', inserted: 1 });
  };
  const newest = '_f2_row = (SELECT max(_f2_row) FROM f2_encrypted.forked)';
  await delta('secret name 8');
  await provider.run(`CREATE TABLE undone AS SELECT * FROM f2_encrypted.forked WHERE ${newest};
    TRUNCATE f2_encrypted.forked, f2_encrypted._f2_manifest; INSERT INTO f2_encrypted.forked TABLE rows_then; INSERT INTO f2_encrypted._f2_manifest TABLE store_then`);
  await delta('secret name 9');
  expect((await lookUp('forked', 'id = 7')).rows).toEqual([['7', 'secret name 9']]);
  for (const damage of [
    `INSERT INTO f2_encrypted.forked SELECT * FROM f2_encrypted.forked WHERE ${newest}`,
    `DELETE FROM f2_encrypted.forked WHERE ${newest}`,
    'INSERT INTO f2_encrypted.forked TABLE undone',
  ]) {
    await provider.run(damage);
    for (const index of [true, false])
      await expect(lookUp('forked', 'id = 7', { index })).rejects.toMatchObject(DAMAGED);
  }
});

it('an index is refused where equal values may be spelled differently, and a key is passed by', async ({ skip }) => {
  skip(
    !(await owner.value(`SELECT EXISTS (SELECT FROM pg_collation WHERE collprovider = 'i')`)),
    'this server is built without ICU',
  );
  await owner.run(`CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
    CREATE TABLE spelled (id int PRIMARY KEY, span interval UNIQUE, word text COLLATE loose, name text); INSERT INTO spelled VALUES (1, '1 day', 'a', 'Ann')`);
  await expect(encrypt({ ...on('spelled'), index: ['span'] })).rejects.toMatchObject(
    refusal('CANNOT_INDEX', /interval/),
  );
  await expect(encrypt({ ...on('spelled'), index: ['word'] })).rejects.toMatchObject(
    refusal('CANNOT_INDEX', /collation/),
  );
  expect((await encrypt({ ...on('spelled'), index: ['name'], indexKeys: true })).warnings).toEqual([
    expect.stringContaining('"span"'),
  ]);
  expect((await lookUp('spelled', `name COLLATE loose = 'ANN'`)).rowCount).toBe(1);
});

it('an index works under a new master key', async () => {
  const own = { targetSchema: 'rotated' };
  await owner.run(peopleSql('turned'));
  await encrypt({ ...on('turned'), ...own, index: ['id'] });
  const { keyFile } = keygen({ keyFile: path.join(world.folder, 'new.key') });
  expect(await rotateKey({ ...common, ...own, newKeyFile: keyFile })).toMatchObject({ rotated: ['rotated.turned'] });
  expect(await lookUp('turned', 'id = 1', { ...own, keyFile })).toMatchObject({ rowCount: 1, read: [{ by: 'index' }] });
});
