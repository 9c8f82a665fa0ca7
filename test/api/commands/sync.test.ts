import { describe, expect, it } from 'vitest';
import { encrypt, sync, verify } from '../../../src/index.js';
import { expectStoredPromises, readStoredRows } from '../../support/promises.js';
import { startProxy } from '../../support/proxy.js';
import { createWorld, peopleSql, storedState } from '../../support/world.js';

const world = await createWorld();
const { owner, provider, on } = world;
const PEOPLE = ['id', 'zip', 'city', 'name', 'country'];

async function encryptPeople(table: string, rows = 200) {
  await owner.run(`DROP TABLE IF EXISTS ${table}; ${peopleSql(table, rows)}`);
  return encrypt({ ...on(table), split: 'all', alpha: 0.25 });
}

it.each([2, 'all'] as const)('with --split %s, an unchanged source sends the provider no write', async (split) => {
  await owner.run(`DROP TABLE IF EXISTS still; ${peopleSql('still')}`);
  await encrypt({ ...on('still'), split });
  await owner.run('UPDATE still SET id = id WHERE id % 2 = 0');
  const proxy = await startProxy(provider.url);
  expect(await sync({ ...on('still'), target: proxy.url })).toMatchObject({
    mode: 'unchanged',
    inserted: 0,
    deleted: 0,
  });
  expect(proxy.sent().toString('latin1')).not.toMatch(/INSERT|DELETE|UPDATE|STDIN|CREATE TABLE|COMMIT\0/);

  await provider.run('DELETE FROM f2_encrypted.still WHERE _f2_row = 1');
  await expect(sync(on('still'))).rejects.toMatchObject({ code: 'TAMPERED' });
});

it('changing 1% of the rows writes at most 3%, shuffled, and leaves the others as they were', async () => {
  await encryptPeople('large', 10_000);
  const cells = `SELECT ${PEOPLE.join()}, _f2_row, _f2_seal FROM f2_encrypted.large`;
  await provider.run(`CREATE TABLE before_sync AS ${cells}`);
  await owner.run(`UPDATE large SET name = 'renamed ' || id, city = 'moved' WHERE id % 100 = 0`);
  const { mode, inserted, deleted, runId, rows } = await sync(on('large'));
  expect(mode).toBe('delta');
  expect(Math.min(inserted, deleted)).toBeGreaterThanOrEqual(100);
  expect(inserted + deleted).toBeLessThanOrEqual(300);
  expect(await provider.count(`(${cells} EXCEPT TABLE before_sync) AS fresh`)).toBe(inserted);
  expect(await verify(on('large'))).toMatchObject({ ok: true, runId });

  const stored = (await readStoredRows(world, 'large', ['id'])).sort((a, b) => a.id - b.id);
  const ids = stored.slice(-inserted).flatMap(({ plain }) => (plain ? [Number(plain[0])] : []));
  expect(ids.filter((id, index) => id > ids[index - 1]).length).toBeLessThan(72);
  const recorded = await owner.column('SELECT row_id::int FROM f2.added_records WHERE run_id = $1 ORDER BY 1', [runId]);
  expect([recorded, recorded.length]).toEqual([stored.flatMap(({ id, plain }) => (plain ? [] : [id])), rows.added]);
});

it('witness pairs come as an FD breaks, and go as it holds again', async () => {
  const { rows } = await encryptPeople('breaking');
  await owner.run(`UPDATE breaking SET city = 'moved' WHERE id = 1`);
  expect((await sync(on('breaking'))).rows.added).toBeGreaterThan(rows.added);
  await expectStoredPromises(world, 'breaking', PEOPLE, { split: 'all' });
  await owner.run(`UPDATE breaking SET city = 'city 1' WHERE id = 1`);
  expect(await sync(on('breaking'))).toMatchObject({ mode: 'delta', rows });
  await expectStoredPromises(world, 'breaking', PEOPLE, { split: 'all' });
});

describe('it encrypts afresh, and says why:', () => {
  it.each([
    ['changed-columns', 'ALTER TABLE afresh ADD extra int', {}],
    ['changed-columns', 'ALTER TABLE afresh ALTER zip TYPE bigint', {}],
    ['outgrown-padding', `UPDATE afresh SET city = 'longer than its headroom' WHERE id = 1`, {}],
    ['changed-constants', `UPDATE afresh SET country = 'AU' WHERE id = 1`, {}],
    ['changed-constants', `UPDATE afresh SET country = 'AU'`, {}],
    ['changed-constants', `UPDATE afresh SET city = 'one'`, {}],
    ['changed-settings', '', { alpha: 0.1 }],
    ['reshuffled', '', { reshuffle: true }],
  ])('%s (%s)', async (reason, change, options) => {
    await encryptPeople('afresh');
    await owner.run(change);
    expect(await sync({ ...on('afresh'), ...options })).toMatchObject({
      mode: 'full',
      reason,
      explanation: expect.any(String),
    });
    expect(await owner.value('SELECT settings FROM f2.runs ORDER BY started_at DESC LIMIT 1')).toMatchObject({
      split: 'all',
      alpha: 'alpha' in options ? options.alpha : 0.25,
    });
    expect(await verify(on('afresh'))).toMatchObject({ ok: true });
  });

  it('first-run, then kept-groups, under the stored selection', async () => {
    await owner.run(peopleSql('grouped'));
    expect(await sync({ ...on('grouped'), where: 'id <= 100' })).toMatchObject({ mode: 'full', reason: 'first-run' });
    await owner.run('DELETE FROM grouped WHERE id = 150');
    expect(await sync(on('grouped'))).toMatchObject({ mode: 'unchanged' });
    await owner.run('DELETE FROM grouped WHERE id = 50');
    expect(await sync(on('grouped'))).toMatchObject({ mode: 'full', reason: 'kept-groups', rows: { source: 99 } });
  });

  it('outdated-version', async () => {
    await encryptPeople('replayed');
    await provider.run(
      `CREATE TABLE old_rows AS TABLE f2_encrypted.replayed; CREATE TABLE old_manifests AS TABLE f2_encrypted._f2_manifest`,
    );
    const old = await storedState(provider, 'replayed');
    await encrypt(on('replayed'));
    await provider.run(`TRUNCATE f2_encrypted.replayed, f2_encrypted._f2_manifest;
      INSERT INTO f2_encrypted.replayed TABLE old_rows; INSERT INTO f2_encrypted._f2_manifest TABLE old_manifests`);
    expect(await storedState(provider, 'replayed')).toBe(old);
    expect(await sync(on('replayed'))).toMatchObject({ mode: 'full', reason: 'outdated-version' });
  });
});
