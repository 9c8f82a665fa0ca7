import { describe, expect, it } from 'vitest';
import { encrypt, sync, verify } from '../../../src/index.js';
import { countedSync, expectCurrent } from '../../support/counted-sync.js';
import { createRole, Db } from '../../support/database.js';
import { createWorld, peopleSql } from '../../support/world.js';

const { owner, on, common } = await createWorld();
const LAZY = { split: 'all', reviseFds: '1d' } as const;
const readsByBlock = Number(await owner.value('SHOW server_version_num')) >= 140000;

it('an idle sync reads no row, with no ledger too, whatever was frozen, locked or rolled back', async () => {
  await owner.run(peopleSql('idle', 1000));
  await encrypt(on('idle'));
  await owner.run('SELECT FROM idle FOR SHARE');
  await owner.run('BEGIN; DELETE FROM idle WHERE id < 50; ROLLBACK');
  await owner.run('VACUUM (FREEZE) idle');
  const seconds = { read: expect.any(Number) };
  expect(await countedSync({ ...on('idle'), ledger: false })).toMatchObject({ mode: 'unchanged', read: 0, seconds });
  expect(await countedSync({ ...on('idle'), check: true })).toMatchObject({ mode: 'unchanged', read: 1000 });
  await owner.run('VACUUM FULL idle');
  expect(await countedSync(on('idle'))).toMatchObject({ mode: 'unchanged', read: 1000 });
  expect(await countedSync(on('idle'))).toMatchObject({ mode: 'unchanged', read: 0 });
});

it('a role with column grants alone, or without a function that stamps call, reads every row', async () => {
  const role = await createRole('reader');
  await owner.run(`${peopleSql('granted')}; GRANT SELECT (id, zip, city, name, country) ON granted TO ${role}`);
  const options = { ...on('granted'), source: owner.as(role), ledger: false as const };
  await encrypt(options);
  expect(await countedSync(options)).toMatchObject({ mode: 'unchanged', read: 200 });
  await owner.run(`GRANT SELECT ON granted TO ${role}; REVOKE ALL ON FUNCTION age(xid) FROM PUBLIC`);
  expect(await countedSync(options)).toMatchObject({ mode: 'unchanged', read: 200 });
});

it('no change is missed that leaves the rows, or their places, as they were', async () => {
  const of = (table: string, value: string) =>
    `CREATE TABLE ${table} AS SELECT n, ${value} AS v FROM generate_series(1, 9) n`;
  const parted = (table: string) => `CREATE TABLE ${table} (n int, v int) PARTITION BY LIST (v);
    CREATE TABLE ${table}_1 PARTITION OF ${table} FOR VALUES IN (1); CREATE TABLE ${table}_2 PARTITION OF ${table} FOR VALUES IN (2);
    INSERT INTO ${table} SELECT n, 1 + n % 2 FROM generate_series(1, 9) n`;
  const cases = {
    label: [
      `CREATE TYPE mood AS ENUM ('calm'); CREATE DOMAIN moods AS mood[]; CREATE TYPE span AS RANGE (subtype = mood);
       ${of('label', `'{calm}'::moods`)}; ${of('ranged', `'[calm,)'::span`)}`,
      `ALTER TYPE mood RENAME VALUE 'calm' TO 'cool'`,
    ],
    ranged: ['', ''],
    composite: [
      `CREATE TYPE pair AS (a int); ${of('composite', 'ROW(n)::pair')}`,
      'ALTER TYPE pair ADD ATTRIBUTE b int',
    ],
    named: [`CREATE TABLE this (); ${of('named', `'this'::regclass`)}`, 'ALTER TABLE this RENAME TO that'],
    readded: [of('readded', 'n'), 'ALTER TABLE readded DROP v, ADD v int DEFAULT 7'],
    attached: [
      `${parted('attached')}; ${of('third', '3')}`,
      'ALTER TABLE attached ATTACH PARTITION third FOR VALUES IN (3)',
    ],
    detached: [parted('detached'), 'ALTER TABLE detached DETACH PARTITION detached_2'],
    moved: [parted('moved'), 'UPDATE moved SET v = 2 WHERE n = 2'],
    inherited: [`${of('inherited', 'n')}; ${of('heir', '-n')}`, 'ALTER TABLE heir INHERIT inherited'],
    viewed: [`${of('under', 'n')}; CREATE VIEW viewed AS TABLE under`, 'UPDATE under SET v = 0 WHERE n = 1'],
    refreshed: ['CREATE MATERIALIZED VIEW refreshed AS TABLE under', 'REFRESH MATERIALIZED VIEW refreshed'],
  };
  const all = { ...common, tables: Object.keys(cases) };
  await owner.run(
    Object.values(cases)
      .map(([setUp]) => setUp)
      .join(';'),
  );
  await encrypt({ ...all, ...LAZY });
  await owner.run(
    Object.values(cases)
      .map(([, change]) => change)
      .join(';'),
  );
  expect((await sync(all)).tables.filter(({ mode }) => mode === 'unchanged')).toEqual([]);
  expect((await verify(all)).tables.filter(({ ok }) => !ok)).toEqual([]);
});

it('a condition is stamped with the rows that meet it, whatever it depends on', async () => {
  await owner.run(`${peopleSql('filtered', 1000)}; CREATE TABLE chosen AS SELECT 3 AS zip`);
  await encrypt({ ...on('filtered'), ...LAZY, where: 'public.filtered.zip IN (TABLE chosen) -- some' });
  expect(await countedSync(on('filtered'))).toMatchObject({ mode: 'unchanged', read: 0 });
  await owner.run('INSERT INTO chosen VALUES (4)');
  expect(await sync(on('filtered'))).toMatchObject({ mode: 'delta', inserted: 44 });
  await expectCurrent(on('filtered'));
});

describe.runIf(readsByBlock)('between revisions', async () => {
  await owner.run(`${peopleSql('busy', 4000)}; ALTER TABLE busy SET (autovacuum_enabled = off)`);
  await encrypt({ ...on('busy'), ...LAZY, index: ['id'] });
  let id = 0;
  const update = () => owner.run(`UPDATE busy SET zip = zip + 1 WHERE id = ${(id += 300)}`);

  it('a delta reads the blocks that changed, and sees a commit that comes late', async () => {
    const late = await Db.connect(owner.url);
    await late.run(`BEGIN; SAVEPOINT s; UPDATE busy SET name = 'late' WHERE id = 9; RELEASE s`);
    await update();
    const early = await countedSync(on('busy'));
    await late.run('COMMIT');
    for (const result of [early, await countedSync(on('busy'))]) {
      expect(result).toMatchObject({ mode: 'delta', inserted: 1, deleted: 1 });
      expect(result.read).toBeLessThan(400);
    }
    await expectCurrent(on('busy'));
  });

  it('a row that is rewritten as it was sends nothing, and is not read again', async () => {
    await owner.run('UPDATE busy SET zip = zip WHERE id = 2000');
    expect(await sync(on('busy'))).toMatchObject({ mode: 'unchanged' });
    expect(await countedSync(on('busy'))).toMatchObject({ mode: 'unchanged', read: 0 });
  });

  it.each([
    ['lost', 'DELETE FROM f2._block_rows'],
    ['changed', 'UPDATE f2._block_rows SET entries = set_byte(entries, 16, get_byte(entries, 16) # 1)'],
    ['without its stamps', 'UPDATE f2._stamps SET sealed = set_byte(sealed, 99, get_byte(sealed, 99) # 1)'],
  ])('a block map that is %s costs one full comparison', async (_, damage) => {
    await owner.run(damage);
    await update();
    expect(await countedSync(on('busy'))).toMatchObject({ mode: 'delta', inserted: 1, read: 4000 });
    await update();
    expect((await countedSync(on('busy'))).read).toBeLessThan(400);
  });

  it('and leaves the rows right', () => expectCurrent(on('busy')));
});
