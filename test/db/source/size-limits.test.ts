import { expect, it } from 'vitest';
import { decrypt, discover, encrypt, verify } from '../../../src/index.js';
import { createWorld, peopleSql, refusal } from '../../support/world.js';

const { owner, on } = await createWorld();

it('a value of 5 MB comes back', async () => {
  await owner.run(
    `CREATE TABLE large AS SELECT n, CASE WHEN n = 1 THEN repeat('ab', 2500000) ELSE 'x' END AS body FROM generate_series(1, 300) AS n`,
  );
  await encrypt(on('large'));
  const restored = await decrypt({ ...on('large'), into: 'large_back' });
  expect(await owner.count(`(TABLE large INTERSECT ALL TABLE ${restored.restored}) AS same`)).toBe(300);
});

it('a value near the limit verifies, though its ciphertext is twice as long in hex', async () => {
  await owner.run(`CREATE VIEW near_limit AS SELECT 1 AS id, repeat(repeat('x', 1024), 20 * 1024) AS body`);
  await encrypt(on('near_limit'));
  expect(await verify(on('near_limit'))).toMatchObject({ ok: true });
});

it.each([33, 270])('a value of %i MiB is refused by its column', async (size) => {
  await owner.run(`CREATE VIEW huge${size} AS SELECT 1 AS id, repeat(repeat('x', 1024), ${size} * 1024) AS body`);
  await expect(encrypt(on(`huge${size}`))).rejects.toMatchObject(
    refusal('VALUE_TOO_LARGE', /"body".*32 MiB.*--exclude/),
  );
  await expect(discover(on(`huge${size}`))).rejects.toMatchObject({ code: 'VALUE_TOO_LARGE' });
});

it('the memory engine refuses what will not fit, and discover then turns to SQL', async () => {
  await owner.run(peopleSql('many', 40_000));
  await expect(encrypt({ ...on('many'), engine: 'memory', memoryLimit: 1 })).rejects.toMatchObject(
    refusal('TABLE_EXCEEDS_MEMORY', /--engine sql/),
  );
  expect((await discover({ ...on('many'), memoryLimit: 1 })).queries).toBeGreaterThan(0);
});
