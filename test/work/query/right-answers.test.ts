import { describe, expect, it, vi } from 'vitest';
import { encrypt } from '../../../src/api/commands/encrypt.js';
import { query, type QueryOptions } from '../../../src/api/commands/query.js';
import { sync } from '../../../src/api/commands/sync.js';
import { createDatabase, createRole } from '../../support/database.js';
import { plainAnswer } from '../../support/random-queries.js';
import { startServing } from '../../support/serving.js';
import { createWorld, refusal } from '../../support/world.js';

const GARDEN = `
  CREATE TYPE light AS ENUM ('shade', 'sun'); CREATE DOMAIN depth AS int;
  CREATE TABLE plants (id int PRIMARY KEY, name text, needs light, sown depth, seen timestamptz);
  INSERT INTO plants VALUES (1, 'fern', 'shade', -1, '2026-03-04 20:00Z'), (2, 'Sage', 'sun', 2, '2026-03-05 01:00Z');
  ALTER DOMAIN depth ADD CHECK (VALUE > 0) NOT VALID;
  CREATE TABLE d (id int PRIMARY KEY, d date) PARTITION BY RANGE (id); CREATE TABLE d_rest PARTITION OF d DEFAULT;
  INSERT INTO d SELECT n, date '2020-01-01' + n FROM generate_series(1, 1500) AS n;
  CREATE TABLE seeds AS SELECT n AS id, md5(n::text) AS lot FROM generate_series(1, 1500) AS n; ALTER TABLE seeds ADD PRIMARY KEY (id);
  CREATE VIEW beds AS TABLE seeds;
  CREATE FUNCTION tag(p plants) RETURNS text LANGUAGE sql AS 'SELECT p.name || p.needs'; CREATE CAST (plants AS text) WITH FUNCTION tag;
  CREATE FUNCTION by_view() RETURNS bigint LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT count(*) FROM beds); END';
  CREATE FUNCTION by_comma() RETURNS bigint LANGUAGE sql AS 'SELECT count(*) FROM (SELECT) AS one, seeds';
  CREATE FUNCTION by_text(t text) RETURNS bigint LANGUAGE plpgsql AS $$ DECLARE n bigint; BEGIN EXECUTE 'SELECT count(*) FROM ' || t INTO n; RETURN n; END $$;
  CREATE FUNCTION by_sample() RETURNS bigint LANGUAGE sql AS 'SELECT count(*) FROM seeds TABLESAMPLE SYSTEM (100)';
  CREATE FUNCTION inlined() RETURNS SETOF int STABLE LANGUAGE sql AS 'SELECT id FROM seeds'`;
const MOVE_ON = `DELETE FROM seeds WHERE id > 5; ALTER TYPE light RENAME VALUE 'sun' TO 'full sun'`;
const BY_FUNCTIONS = [
  'SELECT by_view()',
  'SELECT by_comma()',
  `SELECT by_text('se' || 'eds')`,
  'SELECT by_sample()',
  'SELECT count(*) FROM inlined()',
];

const plain = await createDatabase('plain');
await plain.run(GARDEN);
const empty = await createDatabase('empty');

async function stored(what: object, ownerOptions = '') {
  const world = await createWorld(ownerOptions);
  await world.owner.run(GARDEN);
  await encrypt({ ...world.common, indexKeys: true, ...what });
  return { ...world, ask: (sql: string, more: Partial<QueryOptions> = {}) => query({ ...world.common, sql, ...more }) };
}

describe('with its definitions, after the source has moved on', async () => {
  const { owner, common, ask } = await stored({ allSchemas: true });
  await owner.run(MOVE_ON);
  const client = await (await startServing(common)).connect();

  it.each([
    // These come before any that loads its table whole.
    'SELECT DISTINCT 1 FROM seeds',
    'SELECT count(*) FROM (SELECT FROM seeds LIMIT 7) AS few',
    'SELECT count(*) FROM (SELECT FROM seeds ORDER BY 1 = 1 FETCH FIRST 2 ROWS WITH TIES) AS tied',
    'SELECT count(*) FROM ONLY d',
    'SELECT enum_range(NULL::light)',
    'SELECT tag(p), p::text, needs, sown FROM plants p ORDER BY needs',
    'SELECT id, d, tableoid::regclass FROM d_rest WHERE id = 4 GROUP BY id',
    'SELECT extract(year FROM d) FROM d WHERE id = 400',
    'SELECT sum(id) FROM d TABLESAMPLE BERNOULLI (100)',
    `SELECT column_name, data_type FROM information_schema.columns WHERE table_name = 'plants' ORDER BY ordinal_position`,
    ...BY_FUNCTIONS,
  ])('%s', async (sql) => {
    const truth = await plainAnswer(plain, sql);
    expect(await ask(sql)).toMatchObject(truth);
    expect(await plainAnswer(client, sql)).toEqual(truth);
  });

  it('draws the sample that the source would', async () => {
    const sql = 'SELECT sum(id) FROM seeds TABLESAMPLE BERNOULLI (10) REPEATABLE (3)';
    expect(await ask(sql, { source: empty.url })).toMatchObject(await plainAnswer(plain, sql));
  });

  it('refuses to say where a row lies', async () => {
    for (const column of ['ctid', 'xmin', 'tableoid'])
      await expect(ask(`SELECT ${column} FROM seeds`)).rejects.toMatchObject(
        refusal('QUERY_UNSUPPORTED', /system column/),
      );
    await expect(client.run('SELECT ctid FROM seeds')).rejects.toMatchObject({ code: '0A000' });
  });

  it("follows psql's variables", async () => {
    vi.stubEnv('PGTZ', 'Asia/Tokyo').stubEnv('PGDATESTYLE', 'German');
    const answer = await ask('SELECT DISTINCT seen::date FROM plants').finally(() => vi.unstubAllEnvs());
    expect(answer.rows).toEqual([['05.03.2026']]);
  });

  it('takes no live table for one that an earlier version lacks', async () => {
    await owner.run('CREATE TABLE later AS SELECT 1 AS id');
    expect((await ask('TABLE later', { asOf: 1 })).warnings).toContainEqual(expect.stringMatching(/later.*live/));
    await sync({ ...common, allSchemas: true });
    await expect(ask('TABLE later', { asOf: 1 })).rejects.toMatchObject(refusal('VERSION_NOT_FOUND', /later/));
  });
});

// Before version 15 a database takes its order from the system, which may have only C.
const hasIcu = Number(await plain.value('SHOW server_version_num')) >= 150000;

describe('tables that were stored by themselves', async () => {
  const icu = hasIcu ? `LOCALE_PROVIDER icu ICU_LOCALE 'en'` : '';
  const { owner, common, ask } = await stored({ tables: ['plants', 'd', 'seeds'] }, icu);
  await owner.run(MOVE_ON);
  const client = await (await startServing({ ...common, source: empty.url })).connect();

  it.runIf(hasIcu)("keep their types and the source's order of text", async () => {
    const sql = 'SELECT name, needs, sown FROM ONLY plants ORDER BY name';
    const rows = [
      ['fern', 'shade', '-1'],
      ['Sage', 'sun', '2'],
    ];
    for (const { url } of [owner, empty]) expect(await ask(sql, { source: url })).toMatchObject({ rows });
    expect(await plainAnswer(client, sql)).toMatchObject({ rows });
  });

  it.runIf(hasIcu)('are refused where no database of that order can be made', async () => {
    const source = empty.as(await createRole('asker'));
    await expect(ask('SELECT min(lot) FROM seeds', { source })).rejects.toMatchObject(
      refusal('QUERY_UNSUPPORTED', /sorts text otherwise/),
    );
    expect(await ask('SELECT max(id) FROM seeds', { source })).toMatchObject({ rows: [['1500']] });
  });

  it.each(BY_FUNCTIONS)('are not mistaken for the live ones by %s', async (sql) => {
    await expect(ask(sql)).rejects.toMatchObject(refusal('QUERY_UNSUPPORTED', /function reads public.seeds/));
  });

  it.each(['SELECT count(*) FROM ONLY d', 'SELECT tableoid::regclass FROM d'])('cannot answer %s', async (sql) => {
    await expect(ask(sql)).rejects.toMatchObject(refusal('QUERY_UNSUPPORTED', /partitions/));
    await expect(client.run(sql)).rejects.toMatchObject({ code: '0A000' });
  });
});

it('a partitioned table in place is served with its partitions', async () => {
  const here = await createDatabase('here');
  await here.run(GARDEN);
  const options = { ...(await createWorld()).common, source: here.url, target: undefined };
  await encrypt({ ...options, tables: ['d'], inPlace: true, indexKeys: true });
  const client = await (await startServing(options)).connect();
  for (const sql of ['SELECT count(*) FROM ONLY d', 'SELECT *, tableoid::regclass FROM d WHERE id = 9'])
    expect(await plainAnswer(client, sql)).toEqual(await plainAnswer(plain, sql));
});
