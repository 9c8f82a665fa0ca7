import { readFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { decrypt, encrypt, sync, verify } from '../../../src/index.js';
import { cli } from '../../support/cli.js';
import { turnIntoFormatTwo } from '../../support/format-two.js';
import { turnIntoFormatOne } from '../../support/manifests.js';
import { createWorld, peopleSql } from '../../support/world.js';
import path from 'node:path';
import fc from 'fast-check';

const { owner, provider, on, flags, folder, keyFile } = await createWorld();
const flip = (column: string) => `${column} = set_byte(${column}, 11, get_byte(${column}, 11) # 1)`;

async function salvage(table: string, options = {}) {
  await owner.run('DROP TABLE IF EXISTS saved');
  const result = await decrypt({ ...on(table), into: 'saved', salvage: true, ...options });
  return { ...result, saved: (await owner.cells('TABLE saved')).sort() };
}

it('any mix of damage costs the damaged rows, and no other', async () => {
  await owner.run(peopleSql('people', 60));
  const { rows } = await encrypt(on('people'));
  await decrypt({ ...on('people'), into: 'numbered', withRowId: true });
  const numbered = await owner.cells('TABLE numbered');
  await provider.run('CREATE TABLE good AS TABLE f2_encrypted.people');
  const T = 'f2_encrypted.people';
  const damages = [
    `DELETE FROM ${T}`,
    `UPDATE ${T} SET ${flip('city')}`,
    `UPDATE ${T} SET ${flip('_f2_seal')}`,
    `UPDATE ${T} SET name = NULL`,
    `UPDATE ${T} SET _f2_seal = ''`,
    `UPDATE ${T} SET zip = repeat('x', 100000)::bytea`,
    `UPDATE ${T} SET _f2_row = _f2_row + 1000`,
  ];
  const number = fc.integer({ min: 1, max: rows.source + rows.added });
  const hits = fc.uniqueArray(fc.tuple(number, fc.constantFrom(...damages)), {
    selector: ([row]) => row,
    maxLength: 6,
  });
  const property = fc.asyncProperty(hits, fc.array(number, { maxLength: 2 }), async (hit, repeated) => {
    await provider.run(`TRUNCATE ${T}; INSERT INTO ${T} TABLE good`);
    for (const row of repeated) await provider.run(`INSERT INTO ${T} SELECT * FROM good WHERE _f2_row = ${row}`);
    for (const row of new Set(hit.map(([row]) => row)))
      await provider.run(`${hit.find(([at]) => at === row)![1]} WHERE _f2_row = ${row}`);
    const intact = numbered.filter((row) => !hit.some(([at]) => String(at) === row.at(-1)));
    expect(await salvage('people')).toMatchObject({
      ok: hit.length + repeated.length === 0,
      lost: 60 - intact.length,
      saved: intact.map((row) => row.slice(0, -1)).sort(),
    });
  });
  await fc.assert(property, { seed: 4, numRuns: 15, examples: [[[], []]] });
});

it.each([1, 2, 3])('in format %i, a row that a sync deleted is not brought back', async (format) => {
  const table = `synced_${format}`;
  await owner.run(peopleSql(table));
  await encrypt({ ...on(table), split: 'all' });
  await provider.run(`CREATE TABLE ${table} AS TABLE f2_encrypted.${table}`);
  await owner.run(`DELETE FROM ${table} WHERE id = 1`);
  expect(await sync(on(table))).toMatchObject({ mode: 'delta', deleted: 1 });
  await provider.run(
    `INSERT INTO f2_encrypted.${table} SELECT * FROM ${table} WHERE _f2_row NOT IN (SELECT _f2_row FROM f2_encrypted.${table})`,
  );
  if (format < 3) await turnIntoFormatTwo({ owner, provider }, table, keyFile);
  if (format === 1) await turnIntoFormatOne(provider, table, keyFile);
  const saved = (await owner.cells(`TABLE ${table}`)).sort();
  expect(await salvage(table, format > 1 && { ledger: false })).toMatchObject({ ok: false, lost: 0, saved });
  if (format === 1)
    expect((await salvage(table, { ledger: false })).problems).toEqual([expect.stringContaining('a sync had deleted')]);
});

it('a damaged manifest costs no row, and sync --check mends it', async () => {
  await owner.run(peopleSql('headless'));
  await encrypt({ ...on('headless'), exclude: ['name'] });
  await provider.run(`UPDATE f2_encrypted._f2_manifest SET ${flip('body')} WHERE table_name = 'headless'`);
  await expect(decrypt({ ...on('headless'), into: 'no' })).rejects.toThrow(/--salvage/);
  const { saved, ...result } = await salvage('headless');
  expect([saved.length, result]).toMatchObject([200, { ok: false, lost: 0 }]);
  expect(await sync({ ...on('headless'), check: true })).toMatchObject({ mode: 'full', reason: 'damaged' });
  expect(await verify(on('headless'))).toMatchObject({ ok: true });
  expect((await salvage('headless')).saved[0]).toHaveLength(4);
});

it.each([
  ['a flipped bit', `UPDATE f2_encrypted.checked SET ${flip('city')} WHERE _f2_row = 3`],
  ['a huge cell', `UPDATE f2_encrypted.checked SET city = repeat('x', 9999)::bytea WHERE _f2_row = 3`],
  ['a dropped row', 'DELETE FROM f2_encrypted.checked WHERE _f2_row = 3'],
  ['a dropped column', 'ALTER TABLE f2_encrypted.checked DROP city'],
  ['a lost copy of the manifest', `UPDATE f2_encrypted.checked SET _f2_manifest = NULL`],
])('sync --check repairs %s', async (_, damage) => {
  await owner.run(`DROP TABLE IF EXISTS checked; ${peopleSql('checked')}`);
  await encrypt({ ...on('checked'), split: 'all' });
  expect(await sync({ ...on('checked'), check: true })).toMatchObject({ mode: 'unchanged', checked: true });
  await provider.run(damage);
  expect(await sync({ ...on('checked'), check: true })).toMatchObject({ mode: 'full', reason: 'damaged' });
  expect(await verify(on('checked'))).toMatchObject({ ok: true });
});

it('on the command line, an unchanged sync says what it did not read, and a salvage exits 1', async () => {
  await owner.run(peopleSql('shown'));
  await encrypt({ ...on('shown'), split: 'all', maxOverhead: '0%' });
  await decrypt({ ...on('shown'), into: 'shown_numbered', withRowId: true });
  const row = await owner.value('SELECT min(_f2_row) FROM shown_numbered');
  await provider.run(`UPDATE f2_encrypted.shown SET ${flip('zip')} WHERE _f2_row = ${row}`);
  expect((await cli(['sync', 'shown', ...flags])).stdout).toMatch(/unchanged.*were not read.*--check/);
  const output = path.join(folder, 'shown.csv');
  const ended = await cli(['decrypt', 'shown', ...flags, '--output', output, '--salvage', '--json']);
  expect([ended.status, ended.json().lost, readFileSync(output, 'utf8').trim().split('\n').length]).toEqual([
    1, 1, 200,
  ]);
});
