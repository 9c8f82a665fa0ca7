import path from 'node:path';
import { describe, expect, it } from 'vitest';
import { decrypt, encrypt, forget, keygen, query, rotateKey, sync, verify, versions } from '../../../../src/index.js';
import { backUp } from '../../../support/backups.js';
import { cli } from '../../../support/cli.js';
import { daysLater } from '../../../support/clock.js';
import { uniqueName } from '../../../support/database.js';
import { createWorld, peopleSql, refusal } from '../../../support/world.js';

const world = await createWorld();
const { owner, provider, folder } = world;

/** A table `people` in a store of its own. */
async function store(settings = {}, rows = 200, targetSchema = uniqueName('f2_store')) {
  await owner.run(`DROP TABLE IF EXISTS people; ${peopleSql('people', rows)}`);
  const common = { ...world.common, targetSchema };
  const people = { ...common, table: 'people' };
  await encrypt({ ...people, split: 'all', ...settings });
  return {
    common,
    people,
    after: (change: string, more = {}) => owner.run(change).then(() => sync({ ...people, ...more })),
    kept: async () => (await versions(common)).versions.map(({ version }) => version),
    count: async (asOf?: number | string, more = {}) =>
      Number((await query({ ...common, sql: 'SELECT count(*) FROM people', asOf, ...more })).rows[0][0]),
    leftovers: async () => [
      await provider.count(`${targetSchema}._f2_history`),
      await provider.count(`${targetSchema}._f2_manifest WHERE table_name ^@ '_f2_kept'`),
    ],
  };
}
const deleteUpTo = (id: number) => `DELETE FROM people WHERE id <= ${id}`;
const noVersion = refusal('VERSION_NOT_FOUND', /keeps no version/);

describe('with --keep', () => {
  it('each change is a version, which the library, the command and the ledger list', async () => {
    const { common, people, after, count } = await store({ keep: '30d', index: ['id'] });
    const { runId } = await after(deleteUpTo(10));
    await after('SELECT');
    await after('ALTER TABLE people ADD note text; DELETE FROM people WHERE id = 200');
    const listed = (await versions({ ...common, ledger: false })).versions;
    expect(listed.map(({ version, changes, tables }) => [version, changes[0].what, tables[0].rows])).toEqual([
      [1, 'added', 200],
      [2, 'changed', 190],
      [3, 'rewritten', 189],
    ]);
    expect((await cli(['versions', ...world.flags, '--target-schema', common.targetSchema])).stdout).toMatch(
      /^2 .* 190 rows: public.people \+0 -10$/m,
    );
    const view = 'SELECT version::int, is_latest, run_ids FROM f2.versions WHERE target_schema = $1 ORDER BY 1';
    expect(await owner.rows(view, [common.targetSchema])).toMatchObject([
      { version: 1, is_latest: false },
      { version: 2, is_latest: false, run_ids: [runId] },
      { version: 3, is_latest: true },
    ]);

    const justBefore = (at: string) => new Date(Date.parse(at) - 1).toISOString();
    expect([await count(1), await count(listed[1].at), await count(justBefore(listed[1].at))]).toEqual([200, 190, 200]);
    expect((await query({ ...common, sql: 'SELECT zip FROM people WHERE id = 7', asOf: 1 })).rows).toHaveLength(1);
    expect(await verify({ ...people, asOf: 2 })).toMatchObject({ ok: true, checks: { dependencies: 'passed' } });
    for (const asOf of [0, 4, justBefore(listed[0].at)]) await expect(count(asOf)).rejects.toMatchObject(noVersion);
    for (const asOf of ['yesterday', '2026-02-30', '-1'])
      await expect(count(asOf)).rejects.toMatchObject({ code: 'INVALID_OPTION' });
  });

  it('versions expire by count and by age, are forgotten, and leave nothing behind', async () => {
    const { common, people, after, kept, count, leftovers } = await store({ keep: 3 });
    for (const id of [1, 2, 3]) await after(deleteUpTo(id));
    expect([await kept(), await count(2)]).toEqual([[2, 3, 4], 199]);
    await expect(forget({ ...common, before: 5 })).rejects.toMatchObject(noVersion);
    await sync({ ...people, keep: '2d' });
    expect(await daysLater(9, () => forget({ ...common, before: 3 }))).toMatchObject({ forgotten: [2], kept: [3, 4] });
    await expect(count(2)).rejects.toMatchObject(noVersion);

    await daysLater(1, () => sync(people));
    expect([await kept(), await count(3)]).toEqual([[3, 4], 198]);
    await daysLater(3, () => sync(people));
    expect([await kept(), await leftovers(), await count()]).toEqual([[4], [0, 0], 197]);
  });

  it('a damaged earlier version is refused, and spoils no other', async () => {
    const { common, people, after, count } = await store({ keep: 5 });
    await after(deleteUpTo(1));
    await provider.run(`DELETE FROM ${common.targetSchema}._f2_history`);
    await expect(decrypt({ ...people, asOf: 1, into: 'back' })).rejects.toMatchObject({ code: 'TAMPERED' });
    expect(await decrypt({ ...people, asOf: 1, into: 'back', salvage: true })).toMatchObject({ lost: 1 });
    expect(await count()).toBe(199);
  });

  it('a rotation takes the kept versions along, and none of them is ever built on', async () => {
    const { common, people, after, count } = await store({ keep: 5 }, 200, 'f2_encrypted');
    await after(deleteUpTo(1));
    const { keyFile } = keygen({ keyFile: path.join(folder, 'new.key') });
    const beforeRotation = await backUp(provider);
    await rotateKey({ ...common, newKeyFile: keyFile });
    expect(await count(1, { keyFile })).toBe(200);
    await expect(count(1)).rejects.toMatchObject({ code: 'KEY_WRONG' });

    await beforeRotation();
    await expect(count()).rejects.toMatchObject({ code: 'OUTDATED_VERSION' });
    await rotateKey({ ...common, newKeyFile: keyFile, ledger: false });

    // The provider passes version 1 off as the latest. A delta on it would be under a data key that the old key opens.
    await provider.run(`
      SET search_path = f2_encrypted;
      INSERT INTO people SELECT cells[1], cells[2], cells[3], cells[4], cells[5], number, seal FROM _f2_history;
      DELETE FROM _f2_manifest WHERE table_name !~ '^_f2_kept:.*people$';
      UPDATE _f2_manifest SET table_name = 'people'; RESET search_path`);
    expect(await sync({ ...people, keyFile, ledger: false })).toMatchObject({ mode: 'full', reason: 'rotated-key' });
  });
});

describe('a mass deletion', () => {
  it.each([
    ['a delta', { split: 'all' }, deleteUpTo(101)],
    ['a full sync', { split: 2 }, `UPDATE people SET name = 'x' WHERE id <= 101`],
  ])('by %s warns, and keeps the version before for a week', async (_, settings, change) => {
    const { people, after, kept, count, leftovers } = await store(settings);
    await expect(after(change, { maxDelete: '50%' })).rejects.toMatchObject(
      refusal('TOO_MANY_DELETIONS', /101 of the 200 rows/),
    );
    expect((await sync(people)).warnings.join()).toContain('--as-of 1');
    await daysLater(6, () => after('DELETE FROM people WHERE id = 200'));
    expect([await kept(), await count(1)]).toEqual([[1, 2, 3], 200]);
    await daysLater(8, () => sync(people));
    expect([await kept(), await leftovers()]).toEqual([[3], [0, 0]]);
  });

  it('is not half of the rows, nor any in a small table, and --keep none lets it go', async () => {
    const { after, kept } = await store();
    expect((await after(deleteUpTo(100))).warnings).toEqual([]);
    expect((await after(deleteUpTo(151), { keep: 'none' })).warnings.join()).toContain('Under --keep none');
    expect((await after(deleteUpTo(198))).warnings).toEqual([]);
    expect(await kept()).toEqual([4]);
  });

  it('is seen in a full sync even if only the rows of later deltas change', async () => {
    const { after } = await store({}, 2600);
    await after(
      `INSERT INTO people SELECT id + 2600 * n, zip, city, name, country FROM people, generate_series(1, 2) n`,
    );
    const { mode, warnings } = await after(`UPDATE people SET name = repeat('x', 99) WHERE id > 2600`);
    expect([mode, warnings.join()]).toEqual(['full', expect.stringContaining('--as-of 2')]);
  });
});

it('a table in place has no versions, and says so', async () => {
  await owner.run(peopleSql('here', 10));
  const here = { source: owner.url, keyFile: world.keyFile, table: 'here' };
  await encrypt({ ...here, inPlace: true });
  await expect(decrypt({ ...here, into: 'then', asOf: '2001-01-01' })).rejects.toMatchObject(
    refusal('VERSION_NOT_FOUND', /in place/),
  );

  await owner.run(peopleSql('copied', 10));
  await encrypt({ ...here, table: 'copied', keep: 2 });
  await encrypt({ ...here, table: 'copied' });
  for (const asOf of [1, 2]) {
    const { rows, warnings } = await query({ ...here, sql: 'SELECT max(id) FROM here', asOf });
    expect([rows, warnings.join()]).toEqual([[['10']], expect.stringMatching(/--as-of does not apply/)]);
    expect((await query({ ...here, sql: 'TABLE copied', asOf })).rows).toHaveLength(10);
  }
});

it('a damaged root is named, and sync --check writes it again with its versions and settings', async () => {
  const { common, people, after, count } = await store({ keep: 5, exclude: ['name'] });
  await after(deleteUpTo(1));
  await provider.run(
    `UPDATE ${common.targetSchema}._f2_manifest SET body = body || 'x' WHERE table_name ^@ '_f2_root'`,
  );
  await expect(sync(people)).rejects.toMatchObject({ code: 'TAMPERED', message: expect.stringMatching(/--check/) });
  expect(await sync({ ...people, check: true })).toMatchObject({ mode: 'unchanged' });
  expect([await count(1), await count()]).toEqual([200, 199]);
});
