import { expect, it } from 'vitest';
import { encrypt, sync, verify } from '../../../src/index.js';
import { encryptInFormatTwo } from '../../support/format-two.js';
import { openedOf } from '../../support/manifests.js';
import { expectRoundTrip, expectStoredPromises } from '../../support/promises.js';
import { createWorld, peopleSql } from '../../support/world.js';

const world = await createWorld();
const { owner, provider, on, keyFile } = world;

const sparseSql = (table: string) => `
  CREATE TABLE ${table} AS SELECT n % 40 AS id, ${[0, 1, 2].map((at) => `CASE WHEN n % 40 = ${at} THEN repeat(E'é\\t', 50 + ${at}) END AS note${at}`)}
  FROM generate_series(1, 200) AS n`;

it.each([2, 'all'] as const)(
  'sparse long columns share a tail, and all rows have one length (split %s)',
  async (split) => {
    const table = `sparse_${split}`;
    await owner.run(sparseSql(table));
    await encrypt({ ...on(table), split, maxOverhead: 'none' });
    expect(
      await provider.rows(`SELECT DISTINCT length(note0) AS cell, length(_f2_seal) AS seal FROM f2_encrypted.${table}`),
    ).toEqual([{ cell: 12, seal: 48 + 224 }]);
    await expectStoredPromises(world, table, ['id', 'note0', 'note1', 'note2'], { split, maxOverhead: 'none' });
    await expectRoundTrip(world, table);
  },
);

it('a delta takes what fits the tail to its last byte, and what does not is encrypted afresh', async () => {
  await owner.run(sparseSql('growing'));
  await encrypt({ ...on('growing'), split: 'all' });
  await owner.run(`INSERT INTO growing (id, note0, note2) VALUES (41, repeat('x', 122), repeat('y', 122))`);
  expect(await sync(on('growing'))).toMatchObject({ mode: 'delta' });
  await expectRoundTrip(world, 'growing');
  await owner.run(`UPDATE growing SET note2 = note2 || 'y' WHERE id = 41`);
  expect(await sync(on('growing'))).toMatchObject({ mode: 'full', reason: 'outgrown-padding' });
  await expectRoundTrip(world, 'growing');
});

it('a delta that is undone and sent again shares no nonce with its first attempt', async () => {
  await owner.run(peopleSql('twice'));
  await encrypt({ ...on('twice'), split: 'all', ledger: false });
  await provider.run(
    'CREATE TABLE old_rows AS TABLE f2_encrypted.twice; CREATE TABLE old_store AS TABLE f2_encrypted._f2_manifest',
  );
  await owner.run('INSERT INTO twice SELECT id + 500, zip, city, name, country FROM twice');
  const attempt = async () => {
    expect(await sync({ ...on('twice'), ledger: false })).toMatchObject({ mode: 'delta' });
    const sent = await provider.column(`
      SELECT encode(unnest(ARRAY[substr(_f2_seal, 1, 12), city]), 'hex') FROM f2_encrypted.twice WHERE _f2_row > (SELECT max(_f2_row) FROM old_rows)`);
    await provider.run(`TRUNCATE f2_encrypted.twice, f2_encrypted._f2_manifest;
      INSERT INTO f2_encrypted.twice TABLE old_rows; INSERT INTO f2_encrypted._f2_manifest TABLE old_store`);
    return sent;
  };
  const [first, second] = [await attempt(), await attempt()];
  expect(first.length).toBeGreaterThanOrEqual(400);
  expect(first.filter((bytes) => second.includes(bytes))).toEqual([]);
});

it('a table in format 2 stays in it until it changes', async () => {
  await owner.run(peopleSql('older'));
  await encryptInFormatTwo({ ...on('older'), split: 'all' });
  expect(await verify(on('older'))).toMatchObject({ ok: true });
  expect(await sync(on('older'))).toMatchObject({ mode: 'unchanged' });
  expect((await openedOf(provider, 'older', keyFile)).manifest.format).toBeUndefined();
  await owner.run(`UPDATE older SET city = 'other' WHERE id % 50 = 0`);
  expect(await sync(on('older'))).toMatchObject({ mode: 'full', reason: 'old-format' });
  expect((await openedOf(provider, 'older', keyFile)).manifest.format).toBe(3);
  await expectStoredPromises(world, 'older', ['id', 'zip', 'city', 'name', 'country'], { split: 'all' });
});

it('a table that takes deltas has room for slightly longer values, where their types allow any', async () => {
  await owner.run(`CREATE TABLE roomy AS SELECT n AS id, repeat('x', 8 + n % 8) AS short, repeat('y', 79 - n % 8) AS long,
    repeat('z', 15 - n % 8)::varchar(15) AS capped, repeat('w', CASE n WHEN 1 THEN 20000 ELSE 9 END) AS classed
    FROM generate_series(1, 60) AS n`);
  const widths = () =>
    provider.rows(`SELECT max(length(short)) AS short, max(length(long)) AS long, max(length(capped)) AS capped,
      array_agg(DISTINCT length(classed)) AS classed FROM f2_encrypted.roomy`);
  await encrypt(on('roomy'));
  expect(await widths()).toEqual([{ short: 16, long: 80, capped: 16, classed: [64, 20008] }]);
  await encrypt({ ...on('roomy'), split: 'all' });
  await owner.run(`UPDATE roomy SET short = short || 'more', long = long || 'some more' WHERE id IN (7, 8);
    UPDATE roomy SET classed = repeat('w', CASE id WHEN 1 THEN 22000 ELSE 300 END) WHERE id < 3`);
  expect(await sync(on('roomy'))).toMatchObject({ mode: 'delta' });
  expect(await widths()).toEqual([{ short: 24, long: 96, capped: 16, classed: [64, 1024, 22504] }]);
  expect(await verify(on('roomy'))).toMatchObject({ ok: true });
});

it('a delta does not pad many short values to the large ones that their column had', async () => {
  await owner.run(
    `CREATE TABLE photos AS SELECT n AS id, repeat(md5(n::text), 10000) AS body FROM generate_series(1, 3) AS n`,
  );
  await encrypt({ ...on('photos'), split: 'all' });
  await owner.run('INSERT INTO photos SELECT n, n FROM generate_series(4, 400) AS n');
  expect(await sync(on('photos'))).toMatchObject({ mode: 'full', reason: 'outgrown-padding' });
});
