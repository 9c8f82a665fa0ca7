import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { decrypt, sync, verify } from '../../src/index.js';
import { createDatabase } from '../support/database.js';

const read = (file: string) => readFileSync(new URL(file, import.meta.url), 'utf8');
const db = await createDatabase('format');
await db.run(read('../fixtures/format-1/plain.sql') + read('../fixtures/format-1/stored.sql'));
const common = { source: db.url, key: read('../fixtures/format-1/test-only.key') };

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

it('released migrations never change', () => {
  const digestOf = (name: string) =>
    createHash('sha256')
      .update(read(`../../migrations/${name}.sql`))
      .digest('hex')
      .slice(0, 16);
  expect(['0001-ledger', '0002-requests'].map(digestOf)).toEqual(['a0e613f503825111', '05e1e8d55f2a4589']);
});
