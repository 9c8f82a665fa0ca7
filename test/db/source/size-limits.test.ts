import { expect, it } from 'vitest';
import { decrypt, discover, encrypt, query, sync, verify } from '../../../src/index.js';
import { createWorld, peopleSql, refusal } from '../../support/world.js';

const { owner, on, common } = await createWorld();

it('a value of 5 MB comes back', async () => {
  await owner.run(
    `CREATE TABLE large AS SELECT n, CASE WHEN n = 1 THEN repeat('ab', 2500000) ELSE 'x' END AS body FROM generate_series(1, 300) AS n`,
  );
  await encrypt(on('large'));
  const restored = await decrypt({ ...on('large'), into: 'large_back' });
  expect(await owner.count(`(TABLE large INTERSECT ALL TABLE ${restored.restored}) AS same`)).toBe(300);
});

it('values too long for the kernels go through every command, and no short one is padded to them', async () => {
  await owner.run(`CREATE TABLE files AS SELECT n AS id, n % 3 AS kind,
    CASE WHEN n IN (5, 6) THEN repeat(E'ab\\t', 2200000) ELSE n::text END AS body FROM generate_series(1, 300) AS n`);
  const { queries, bytes } = await encrypt({ ...on('files'), split: 'all', engine: 'sql' });
  expect([queries, bytes.stored < 2 * bytes.source]).toEqual([0, true]);
  await owner.run(`UPDATE files SET body = body || 'x' WHERE id = 5`);
  expect(await sync(on('files'))).toMatchObject({ mode: 'delta' });
  expect(await verify(on('files'))).toMatchObject({ ok: true });
  const digests = 'SELECT kind, md5(body) FROM files ORDER BY id';
  expect((await query({ ...common, sql: digests })).rows.map((row) => Object.values(row)[1])).toEqual(
    (await owner.rows(digests)).map(({ md5 }) => md5),
  );
  await decrypt({ ...on('files'), into: 'files_back', withRowId: true, jobs: 2 });
  expect(await owner.rows(digests.replace('files', 'files_back'))).toEqual(await owner.rows(digests));
});

it('a value past the limit is refused by its column', async () => {
  await owner.run(`CREATE VIEW huge AS SELECT 1 AS id, repeat(repeat('x', 1024), 257 * 1024) AS body`);
  await expect(encrypt(on('huge'))).rejects.toMatchObject(refusal('VALUE_TOO_LARGE', /"body".*256 MiB.*--exclude/));
  await expect(discover(on('huge'))).rejects.toMatchObject({ code: 'VALUE_TOO_LARGE' });
});

it('the memory engine refuses what will not fit, and discover then turns to SQL', async () => {
  await owner.run(peopleSql('many', 40_000));
  await expect(encrypt({ ...on('many'), engine: 'memory', memoryLimit: 1 })).rejects.toMatchObject(
    refusal('TABLE_EXCEEDS_MEMORY', /--engine sql/),
  );
  expect((await discover({ ...on('many'), memoryLimit: 1 })).queries).toBeGreaterThan(0);
});
