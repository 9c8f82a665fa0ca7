import { afterEach, expect, it, vi } from 'vitest';
import { discover, encrypt, link, query, sync, verify } from '../../../src/index.js';
import { expectCurrent } from '../../support/counted-sync.js';
import { expectStoredPromises } from '../../support/promises.js';
import { createWorld, peopleSql } from '../../support/world.js';

const world = await createWorld();
const { owner, provider, on, common } = world;
const PEOPLE = ['id', 'zip', 'city', 'name', 'country'];
const LAZY = { split: 'all', reviseFds: '1d' } as const;
const ageOfFds = async (table: string) =>
  (await discover({ source: provider.url, table: `f2_encrypted.${table}` })).fdsAsOf;

function letADayPass() {
  const now = Date.now() + 25 * 3600_000;
  vi.useFakeTimers({ toFake: ['Date'], now });
}
afterEach(() => void vi.useRealTimers());

it('the witness pairs wait for their revision, which takes in every delta since the last', async () => {
  await owner.run(peopleSql('waiting', 400));
  const { rows } = await encrypt({ ...on('waiting'), ...LAZY });
  await owner.run(`UPDATE waiting SET city = 'moved' WHERE id = 1`);
  expect(await sync(on('waiting'))).toMatchObject({ mode: 'delta', inserted: 1, rows });
  const since = await ageOfFds('waiting');
  await owner.run('DELETE FROM waiting WHERE id = 2');
  await sync(on('waiting'));
  expect([since, await ageOfFds('waiting')]).toEqual([expect.any(String), since]);

  letADayPass();
  // A small sample makes it revise the stored profile, and not find one afresh.
  expect((await sync({ ...on('waiting'), sampleRows: 20 })).rows.added).toBeGreaterThan(rows.added);
  expect(await ageOfFds('waiting')).toBeFalsy();
  await expectStoredPromises(world, 'waiting', PEOPLE, { split: 'all' });
});

it('a column of NULLs gets and loses a value with no rewrite, and no arrival shows whether it has one', async () => {
  await owner.run(`${peopleSql('flapping')}; UPDATE flapping SET country = NULL`);
  await encrypt({ ...on('flapping'), ...LAZY });
  await owner.run(`UPDATE flapping SET country = CASE id WHEN 1 THEN 'AU' END, zip = zip + 23 WHERE id <= 3`);
  expect(await sync(on('flapping'))).toMatchObject({ mode: 'delta', inserted: 3 });
  expect(await provider.value('SELECT count(DISTINCT country)::int FROM f2_encrypted.flapping')).toBe(1 + 3);
  await expectCurrent(on('flapping'));

  await owner.run('UPDATE flapping SET country = NULL WHERE id = 1');
  expect(await sync(on('flapping'))).toMatchObject({ mode: 'delta', inserted: 1 });
  expect(await sync({ ...on('flapping'), reviseFds: 'always' })).toMatchObject({ mode: 'delta' });
  await expectStoredPromises(world, 'flapping', PEOPLE, { split: 'all' });
});

it('a column that still varies at the revision has the table encrypted afresh', async () => {
  await owner.run(peopleSql('varied'));
  await encrypt({ ...on('varied'), ...LAZY });
  await owner.run(`UPDATE varied SET country = 'AU' WHERE id = 1`);
  expect(await sync(on('varied'))).toMatchObject({ mode: 'delta' });
  letADayPass();
  expect(await sync(on('varied'))).toMatchObject({ mode: 'full', reason: 'changed-constants' });
});

it('a table that keeps groups gets an index and a sample with no row rewritten', async () => {
  await owner.run(peopleSql('grouped'));
  const first = await encrypt(on('grouped'));
  await link(common);
  const amended = await sync({ ...on('grouped'), index: ['id'], nearFds: true });
  expect(amended).toMatchObject({ mode: 'delta', inserted: 0, deleted: 0, rows: first.rows });
  expect(await query({ ...common, sql: 'SELECT zip FROM grouped WHERE id = 7' })).toMatchObject({
    rows: [['7']],
    read: [{ by: 'index' }],
  });
  const addedBy = ({ runId }: { runId: string }) =>
    owner.rows('SELECT row_id, set_id, group_id, reason FROM f2._added_records WHERE run_id = $1 ORDER BY 1', [runId]);
  expect(await addedBy(amended)).toEqual(await addedBy(first));
  expect(await owner.column(`SELECT item FROM f2.reconcile('grouped') WHERE NOT ok`)).toEqual([]);
  await expectCurrent(on('grouped'));
  expect(await sync(on('grouped'))).toMatchObject({ mode: 'unchanged' });
});

it('a full sync remembers that the table had too many FDs, and encrypt tries again', async () => {
  const noise = Array.from({ length: 22 }, (_, column) => `floor(random() * 3)::int AS c${column}`);
  await owner.run(`SELECT setseed(0.5); CREATE TABLE wide AS SELECT ${noise.join()} FROM generate_series(1, 150)`);
  const options = { ...on('wide'), maxLhs: 'auto', keep: 'none' } as const;
  expect((await encrypt(options)).maxLhs).toEqual(expect.any(Number));
  await owner.run(`UPDATE wide SET ${noise.map((_, column) => `c${column} = c0`).join()}`);
  expect(await sync({ ...options, reshuffle: true })).toMatchObject({ mode: 'full', maxLhs: expect.any(Number) });
  expect((await encrypt(options)).maxLhs).toBeNull();
});

it('sync --check notices a genuine row from a delta that was undone', async () => {
  await owner.run(peopleSql('undone'));
  const options = { ...on('undone'), targetSchema: 'undone', ledger: false as const };
  await encrypt({ ...options, ...LAZY });
  await provider.run(
    'CREATE TABLE rows_then AS TABLE undone.undone; CREATE TABLE store_then AS TABLE undone._f2_manifest',
  );
  await owner.run('INSERT INTO undone SELECT 201, zip, city, name, country FROM undone WHERE id = 1');
  await sync(options);
  const newest = '_f2_row = (SELECT max(_f2_row) FROM undone.undone)';
  await provider.run(`CREATE TABLE first_try AS SELECT * FROM undone.undone WHERE ${newest};
    TRUNCATE undone.undone, undone._f2_manifest; INSERT INTO undone.undone TABLE rows_then; INSERT INTO undone._f2_manifest TABLE store_then`);
  expect(await sync(options)).toMatchObject({ mode: 'delta', inserted: 1 });
  await provider.run(`DELETE FROM undone.undone WHERE ${newest}; INSERT INTO undone.undone TABLE first_try`);
  expect(await verify(options)).toMatchObject({ ok: false });
  expect(await sync({ ...options, check: true })).toMatchObject({ mode: 'full', reason: 'damaged' });
});
