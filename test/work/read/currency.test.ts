// P11: with the ledger at hand, nothing but the latest version passes for current.
import { expect, it } from 'vitest';
import { decrypt, encrypt, query, sync, verify, versions } from '../../../src/index.js';
import { backUp } from '../../support/backups.js';
import { daysLater } from '../../support/clock.js';
import { createDatabase } from '../../support/database.js';
import { startProxy } from '../../support/proxy.js';
import { createWorld, peopleSql } from '../../support/world.js';

const { owner, provider, common, on } = await createWorld();
const all = { ...common, allSchemas: true };
const STORE = 'f2_encrypted._f2_manifest';

async function begin(script = '') {
  await provider.run('DROP SCHEMA IF EXISTS f2_encrypted CASCADE');
  await owner.run(`DROP SCHEMA IF EXISTS f2, public, shop CASCADE; CREATE SCHEMA public;
    ${peopleSql('people', 20)}; CREATE TABLE spare AS SELECT 1 AS one; ${script}`);
  await encrypt(all);
}
const after = (change: string, more = {}) => owner.run(change).then(() => sync({ ...all, ...more }));
const count = async (from = 'people', more = {}) =>
  Number((await query({ ...common, sql: `SELECT count(*) FROM ${from}`, ...more })).rows[0][0]);

async function expectRefused() {
  await expect(count()).rejects.toMatchObject({ exitCode: 1 });
  await expect(decrypt({ ...on('people'), into: 'back' })).rejects.toMatchObject({ exitCode: 1 });
  expect(await verify({ ...all, storedOnly: true })).toMatchObject({ ok: false });
}

it('a provider that was rolled back is refused, is read on purpose, and is mended by a sync', async () => {
  await begin();
  const rollBack = await backUp(provider);
  await after('DELETE FROM people WHERE id > 5; DROP TABLE spare', { dropMissing: true });
  await rollBack();
  await expectRefused();
  expect(await count('people', { asOf: 1 })).toBe(20);
  expect((await query({ ...common, sql: 'TABLE people', ledger: false })).notes?.join()).toMatch(/went unchecked/);

  const { warnings, missing } = await sync(all);
  expect([warnings.join(), missing]).toMatchObject([
    expect.stringMatching(/later commit/),
    [{ table: 'public.spare' }],
  ]);
  expect((await versions(common)).versions.map(({ version }) => version)).toEqual([1, 3]);
  expect([await count(), await count('spare', { asOf: 1 })]).toEqual([5, 1]);
  await rollBack();
  await sync(all);
  await rollBack();
  await expect(count()).rejects.toMatchObject({ code: 'OUTDATED_VERSION' });
  const { url: elsewhere } = await startProxy(provider.url);
  await expect(count('people', { target: elsewhere })).rejects.toMatchObject({ code: 'OUTDATED_VERSION' });
  await sync(all);
  expect(await count()).toBe(5);
});

it('a withheld table, older definitions and the store of another source are refused', async () => {
  await begin('CREATE VIEW few AS SELECT id FROM people WHERE id < 9');
  await provider.run(`CREATE TEMP TABLE older AS SELECT * FROM ${STORE} WHERE table_name ^@ '_f2_schema'`);
  await after('CREATE OR REPLACE VIEW few AS SELECT id FROM people WHERE id < 3');
  const mend = await backUp(provider);

  await provider.run(`DROP TABLE f2_encrypted.people; DELETE FROM ${STORE} WHERE table_name = 'people'`);
  await expectRefused();

  await mend();
  await provider.run(`DELETE FROM ${STORE} WHERE table_name ~ '_f2_schema'; INSERT INTO ${STORE} TABLE older`);
  await expect(count('few')).rejects.toMatchObject({ code: 'TAMPERED' });
  await expect(verify({ ...all, storedOnly: true })).rejects.toMatchObject({ code: 'TAMPERED' });

  const staging = await createDatabase('staging');
  await staging.run(peopleSql('people', 3));
  await provider.run('DROP SCHEMA f2_encrypted CASCADE');
  await encrypt({ ...all, source: staging.url });
  await expectRefused();
  await expect(sync(all)).rejects.toMatchObject({ code: 'OUTDATED_VERSION' });
});

it("a removed table's rows do not pass for those of a later table of its name", async () => {
  await begin();
  await after('DELETE FROM people WHERE id = 1');
  await provider.run('CREATE TEMP TABLE removed AS TABLE f2_encrypted.people');
  await after('DROP TABLE people', { dropMissing: true });
  await after(peopleSql('people', 3));
  await provider.run(`TRUNCATE f2_encrypted.people; INSERT INTO f2_encrypted.people TABLE removed;
    DELETE FROM ${STORE} WHERE table_name = 'people'`);
  await expectRefused();
});

it('a dead copy answers no query, and a slow clock orders nothing', async () => {
  await begin('CREATE TABLE whole (one int) PARTITION BY LIST (one)');
  await after(`ALTER TABLE people RENAME TO folk; CREATE VIEW people AS TABLE folk; DELETE FROM folk WHERE id > 4;
    ALTER TABLE whole ATTACH PARTITION spare DEFAULT; INSERT INTO whole VALUES (2)`);
  expect([await count(), await count('spare'), await count('people', { asOf: 1 })]).toEqual([4, 2, 20]);
  await expect(count('folk', { asOf: 1 })).rejects.toMatchObject({ code: 'VERSION_NOT_FOUND' });

  await owner.run('DELETE FROM folk WHERE id = 1');
  await daysLater(-1, () => sync(on('folk')));
  expect(await verify(all)).toMatchObject({ ok: true });
  const times = (await versions(common)).versions.map(({ at }) => at);
  expect(times).toEqual(times.toSorted());
});

it('of overlapping records, the stale one is never restored', async () => {
  await begin('CREATE SCHEMA shop; CREATE TABLE shop.items AS SELECT 1 AS id; CREATE VIEW shop.v AS SELECT 1 AS n');
  await owner.run('CREATE OR REPLACE VIEW shop.v AS SELECT 2 AS n; INSERT INTO shop.items VALUES (2)');
  await sync({ ...common, schema: 'shop' });
  const copy = await createDatabase('copy');
  const restore = { ...common, source: copy.url, restore: true };
  await expect(decrypt({ ...restore, allSchemas: true })).rejects.toMatchObject({ code: 'OUTDATED_VERSION' });
  expect(await count('shop.v WHERE n = 2')).toBe(1);

  await after('CREATE OR REPLACE VIEW shop.v AS SELECT 3 AS n');
  await decrypt({ ...restore, schema: 'shop' });
  expect([await copy.value('TABLE shop.v'), await copy.count('shop.items')]).toEqual([3, 2]);
});

it.each([/_f2_manifest/, /LOCK TABLE/, /TO STDOUT/])(
  'a query gives one version if a sync commits at %s',
  async (at) => {
    await begin();
    const proxy = await startProxy(provider.url);
    proxy.set({ after: at, action: () => after('DELETE FROM people WHERE id = 1; INSERT INTO spare VALUES (2)') });
    expect(await count('(SELECT FROM people UNION ALL SELECT FROM spare) AS both_', { target: proxy.url })).toBe(21);
    expect(proxy.hasSprung()).toBe(true);
  },
);

it("the provider's database is no place for a query, a rehearsal or a ledger", async () => {
  await begin();
  const asked = await query({ ...common, source: provider.url, sql: 'TABLE spare' });
  expect(asked.warnings.join()).toMatch(/--source names the provider's database/);
  expect((await verify({ ...all, rehearseOn: provider.url })).warnings.join()).toMatch(/--rehearse-on names the/);
  expect((await sync({ ...all, ledger: provider.url })).warnings.join()).toMatch(/--ledger names the provider's/);
});
