import { readFileSync } from 'node:fs';
import path from 'node:path';
import { expect, it } from 'vitest';
import { deliveries } from '../../../dev/tables/deliveries.js';
import { loadTable } from '../../../dev/tables/load.js';
import { audit, clean, discover, encrypt, sync, verify } from '../../../src/index.js';
import { cli } from '../../support/cli.js';
import { createWorld, peopleSql, refusal } from '../../support/world.js';

const { owner, provider, on, folder } = await createWorld();
const atProvider = (table: string) => ({ db: provider.url, table: `f2_encrypted.${table}` });
const sampleOf = (table: string) =>
  provider.value(`SELECT md5(body) FROM f2_encrypted._f2_manifest WHERE table_name = '_f2_near:"${table}"'`);

it('the provider finds the rules and the schema of a dirty table, and the owner repairs it by them', async () => {
  await loadTable(owner.url, 'dirty', deliveries(15, 5), 2000);
  await loadTable(owner.url, 'truth', deliveries(0, 5), 2000);
  await encrypt({ ...on('dirty'), nearFds: true });
  const page = path.join(folder, 'schema.html');
  const args = ['discover', 'f2_encrypted.dirty', '--db', provider.url, '--html', page];
  expect((await cli(args)).stdout).toMatch(/Leave the table whole[^]*--near-fds/);
  expect((await cli([...args, '--near'])).stdout).toMatch(/Repair the cells[^]*0\.9\d {2}\{shop_id\} -> shop_city/);
  expect(readFileSync(page, 'utf8')).toMatch(/\d+ near FDs[^]*shop_city <b>0\.9\d/);

  const claims = await discover({ ...atProvider('dirty'), near: true, normalize: true });
  const { relations, repairFirst, ddl } = claims.normalization!.suggested;
  expect(relations.map(({ key }) => key)).toEqual(
    expect.arrayContaining([['delivery_id'], ['shop_id'], ['product_id']]),
  );
  expect(repairFirst).toContainEqual({ lhs: ['shop_id'], rhs: 'shop_name' });
  expect(ddl).toContain('--   "shop_id" -> "shop_name"\n');
  expect(claims.nearFds!.filter(({ lhs, rhs }) => [...lhs, rhs].some((name) => /day|quantity/.test(name)))).toEqual([]);
  await expect(owner.run(ddl)).rejects.toThrow('is no key');
  const faults = (await verify({ ...on('dirty'), claims })).claims!.suggestion!;
  expect([faults[0], faults.join().includes('Do not run it')]).toEqual([
    expect.stringContaining('repaired first'),
    false,
  ]);

  const cells = async (table: string) => (await owner.cells(`TABLE ${table} ORDER BY 1`)).flat();
  const [before, truth] = [await cells('dirty'), await cells('truth')];
  const sql = path.join(folder, 'repairs.sql');
  await clean({ source: owner.url, table: 'dirty', claims: { ...claims, nearFds: claims.nearFds! }, sql });
  await owner.run(readFileSync(sql, 'utf8'));
  const after = await cells('dirty');
  expect(before.filter((cell, at) => cell !== truth[at]).length).toBeGreaterThan(150);
  expect(after.filter((cell, at) => cell !== before[at] && cell !== truth[at])).toEqual([]);
  expect(after.filter((cell, at) => cell !== truth[at]).length).toBeLessThan(5);
  await owner.run('TRUNCATE dirty; INSERT INTO dirty TABLE truth');
  await owner.run(ddl);
  expect(await owner.count('dirty_shop')).toBe(80);
});

it('a sample is stored only if asked for, and is kept, renewed and checked', async () => {
  await owner.run(peopleSql('people'));
  const near = async () => (await discover({ ...atProvider('people'), near: true })).nearFds;
  await encrypt({ ...on('people'), split: 'all' });
  await expect(near()).rejects.toMatchObject(refusal('NO_NEAR_SAMPLE', /encrypt --near-fds/));
  expect((await audit(on('people'))).nearSample).toBe(false);

  await sync({ ...on('people'), nearFds: true });
  expect(await near()).toEqual([{ lhs: ['zip'], rhs: 'city', strength: 1 }]);
  expect(await audit(on('people'))).toMatchObject({
    nearSample: true,
    leaks: expect.arrayContaining([expect.stringContaining('near sample')]),
  });
  const first = await sampleOf('people');
  await sync(on('people'));
  expect(await sampleOf('people')).toBe(first);

  await owner.run(`UPDATE people SET city = 'city ' || id % 2 WHERE id % 3 = 0`);
  expect((await sync(on('people'))).mode).toBe('delta');
  expect(await near()).toEqual([]);
  expect((await verify(on('people'))).ok).toBe(true);

  await provider.run(`
    BEGIN; ALTER TABLE f2_encrypted._f2_manifest DISABLE TRIGGER ALL;
    UPDATE f2_encrypted._f2_manifest SET body = substr(body, 1, 99) WHERE table_name = '_f2_near:"people"'; COMMIT`);
  await expect(near()).rejects.toMatchObject(refusal('NO_NEAR_SAMPLE', /damaged/));
  expect((await verify(on('people'))).ok).toBe(false);
  expect(await sync({ ...on('people'), check: true })).toMatchObject({ reason: 'damaged' });
  expect((await verify(on('people'))).ok).toBe(true);
});

it('only the columns of --fd-columns are sampled, and --min-strength sets the bar', async () => {
  await owner.run(
    `${peopleSql('part', 600)}; UPDATE part SET city = id WHERE id % 5 = 0; ALTER TABLE part ADD copy int; UPDATE part SET copy = zip`,
  );
  await encrypt({ ...on('part'), nearFds: true, exclude: ['id'], fdColumns: ['city', 'zip'] });
  const near = (minStrength: unknown) =>
    discover({ ...atProvider('part'), near: true, minStrength: minStrength as number });
  expect((await near(0.8)).nearFds).toEqual([]);
  expect((await near('0.42')).nearFds).toMatchObject([{ lhs: ['zip'], rhs: 'city' }]);
  for (const wrong of [0, 80, 'high', ''])
    await expect(near(wrong)).rejects.toMatchObject(refusal('INVALID_OPTION', /min-strength/));
  await expect(discover({ ...atProvider('part'), minStrength: 0.5 })).rejects.toMatchObject(
    refusal('INVALID_OPTION', /Add --near/),
  );
});
