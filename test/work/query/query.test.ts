import { writeFileSync } from 'node:fs';
import path from 'node:path';
import { describe, expect, it } from 'vitest';
import { decrypt } from '../../../src/api/commands/decrypt.js';
import { encrypt } from '../../../src/api/commands/encrypt.js';
import { query, type QueryOptions } from '../../../src/api/commands/query.js';
import { sync } from '../../../src/api/commands/sync.js';
import { cli } from '../../support/cli.js';
import { createDatabase } from '../../support/database.js';
import { startProxy } from '../../support/proxy.js';
import { plainAnswer } from '../../support/random-queries.js';
import { createWorld, refusal } from '../../support/world.js';

const SHOP = `
  CREATE SCHEMA sales; CREATE TYPE sales.tier AS ENUM ('plain', 'gold');
  CREATE FUNCTION sales.twice(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT 2 * $1';
  CREATE TABLE people (id int PRIMARY KEY, name varchar(20), code char(4), tier sales.tier, born date, note text COLLATE "C");
  CREATE TABLE sales.orders (id bigint PRIMARY KEY, buyer int REFERENCES people, price numeric, at timestamptz);
  CREATE TABLE orders (id int, note text);
  INSERT INTO people SELECT n, 'name ' || n % 9, 'c' || n % 4, (ARRAY['plain', 'gold', NULL])[1 + n % 3]::sales.tier, date '2000-01-01' + n % 5,
    (ARRAY[E'tab\\t"é",\\n', '', NULL, '\\.'])[1 + n % 4] FROM generate_series(1, 40) AS n;
  INSERT INTO sales.orders SELECT n, nullif(n % 37, 0), round(n % 6 * 2.5, n % 3), timestamptz '2026-01-01Z' + n % 7 * interval '1 hour' FROM generate_series(1, 900) AS n;
  INSERT INTO orders VALUES (1, 'other');
  CREATE VIEW sales.large AS SELECT id, buyer, sales.twice(buyer) FROM sales.orders WHERE price > 5;
  CREATE VIEW larger AS SELECT * FROM sales.large WHERE id > 100;
  CREATE TABLE things (id int); CREATE TABLE tools (size int) INHERITS (things); INSERT INTO things VALUES (1); INSERT INTO tools VALUES (2, 9);
  CREATE TABLE hits (day int, page text) PARTITION BY RANGE (day); CREATE TABLE early PARTITION OF hits FOR VALUES FROM (0) TO (5);
  CREATE TABLE late (page text, day int); ALTER TABLE hits ATTACH PARTITION late DEFAULT;
  CREATE VIEW marks AS SELECT 'é;' AS mark, day FROM hits; ALTER VIEW marks ALTER day SET DEFAULT 1;
  CREATE MATERIALIZED VIEW pages AS SELECT page FROM early; ALTER MATERIALIZED VIEW pages ALTER page SET STORAGE main;
  INSERT INTO hits VALUES (1, 'a'), (7, 'b'); REFRESH MATERIALIZED VIEW pages`;

const world = await createWorld();
const { owner, provider, common, on } = world;
await owner.run(SHOP);
await encrypt({ ...common, allSchemas: true, indexKeys: true });
await sync({ ...on('people'), index: ['name', 'code', 'tier', 'born'] });
await sync({ ...on('sales.orders'), index: ['price', 'at'] });
await sync({ ...common, allSchemas: true });
const empty = await createDatabase('asking');
const ask = (sql: string, more: Partial<QueryOptions> = {}) => query({ ...common, source: empty.url, sql, ...more });

describe("a query gives the plaintext's answer, in a database that lacks its types", () => {
  it.each([
    ['TABLE people', 'full'],
    ['SELECT count(*) FROM sales.orders', 'full'],
    ['SELECT p FROM people p WHERE id = 3', 'index'],
    ['SELECT p.to_json FROM people p WHERE 3 = id', 'index'],
    [`SELECT name FROM people AS p (x, code, name) WHERE name = 'c1'`, 'full'],
    ['SELECT public.people.name, people.* FROM ONLY (public.people) WHERE id = -1', 'index'],
    [`SELECT id FROM people WHERE name = 'name 3' AND code = 'c3  '`, 'index'],
    [`SELECT id FROM people WHERE tier = 'gold' AND id > (SELECT 4)`, 'index'],
    [`SELECT id FROM people WHERE born = 'Jan 3 2000'`, 'index'],
    ['SELECT id, price FROM sales.orders WHERE price = 5.000', 'index'],
    ['SELECT id FROM sales.orders WHERE price IN (10, 0)', 'index'],
    [`SELECT id FROM sales.orders WHERE at = '2026-01-01 11:00+09'`, 'index'],
    ['SELECT id FROM sales.orders WHERE id = 1 OR buyer = 2', 'index'],
    ['SELECT id FROM sales.orders WHERE id BETWEEN 5 AND 9', 'index'],
    ['SELECT id FROM sales.orders JOIN (VALUES (3), (4)) AS v (id) USING (id) ORDER BY 1', 'index'],
    ['SELECT name FROM sales.orders o JOIN people p ON p.id = buyer WHERE o.id = 8', 'index,index'],
    ['SELECT id FROM sales.orders WHERE id = 2.0', 'full'],
    [`SELECT id FROM people WHERE name::char(6) = 'name 3 '`, 'full'],
    ['SELECT id FROM people WHERE NOT id = 3', 'full'],
    ['SELECT * FROM (SELECT id, rank() OVER (ORDER BY id) FROM people) ranked WHERE id = 9', 'full'],
    ['SELECT * FROM (SELECT id FROM people ORDER BY id LIMIT 3) few WHERE id = 9', 'full'],
    [
      'SELECT p.id, name, count(*) FROM people p JOIN sales.orders o ON buyer = p.id WHERE p.id = 5 GROUP BY p.id',
      'index,index',
    ],
    ['SELECT p.id, o.id FROM people p LEFT JOIN sales.orders o ON o.id = 5 AND p.id = 5 ORDER BY 1', 'full,index'],
    [
      'SELECT sales.orders.id, public.orders.note FROM sales.orders, public.orders WHERE sales.orders.id = 4',
      'index,full',
    ],
    ['SELECT * FROM orders NATURAL JOIN things', 'full,full,full'],
    ['WITH RECURSIVE people AS (SELECT 1 AS id UNION SELECT id + 1 FROM people WHERE id < 3) TABLE people', ''],
    ['WITH people AS (SELECT id FROM people WHERE id = 4) TABLE people; -- the end', 'index'],
    ['SELECT * FROM larger WHERE buyer = 3', 'index'],
    ['SELECT * FROM things UNION ALL SELECT * FROM ONLY things', 'full,full'],
    ['TABLE early', 'full'],
    ['TABLE late', 'full'],
    ['SELECT * FROM marks, pages ORDER BY day', 'full'],
    ['SELECT pg_typeof(tier), pg_collation_for(note), sales.twice(id) FROM people /* é */ WHERE id = 1', 'index'],
  ])('%s', async (sql, ways) => {
    const answer = await ask(sql);
    expect(answer).toMatchObject(await plainAnswer(owner, sql));
    expect(answer.read.map(({ by }) => by).join()).toBe(ways);
  });

  it('leaves nothing behind', async () => {
    expect(
      await empty.column(
        'SELECT relname FROM pg_class WHERE oid >= 16384 UNION ALL SELECT typname FROM pg_type WHERE oid >= 16384',
      ),
    ).toEqual([]);
  });
});

it('joins stored tables with live ones, decrypts only what it needs, and tells the provider nothing of the query', async () => {
  const live = await createDatabase('live');
  await live.run('CREATE TABLE people (id int); CREATE TABLE favourites AS SELECT 4 AS id');
  const proxy = await startProxy(provider.url);
  const sql = 'SELECT born FROM people JOIN favourites USING (id) WHERE name = $1';
  const answer = await ask(sql, { source: live.url, target: proxy.url, params: ['name 4'] });
  expect(answer).toMatchObject({
    rows: [['2000-01-05']],
    read: [{ table: 'public.people', by: 'index', rows: 5, columns: ['id', 'name', 'born'] }],
  });
  expect(proxy.sent().toString('latin1')).not.toMatch(/favourites|name 4/);
});

it('refuses what writes, and points at a mistake', async () => {
  await empty.run(
    `CREATE SEQUENCE tickets; CREATE FUNCTION heads() RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT count(*) FROM people); END'`,
  );
  for (const sql of [
    'DELETE FROM people',
    'WITH d AS (DELETE FROM people RETURNING 1) TABLE d',
    'SELECT 1; SELECT 2',
    'SELECT 1 INTO t',
    'TABLE people FOR UPDATE',
    ' ',
  ])
    await expect(ask(sql)).rejects.toMatchObject(refusal('INVALID_QUERY', /one SELECT/));
  await expect(ask(`SELECT nextval('tickets')`)).rejects.toThrow(/read-only/);
  await expect(ask('SELECT heads()')).rejects.toMatchObject(
    refusal('QUERY_UNSUPPORTED', /function reads a table by itself.*"people"/),
  );
  await expect(ask(`SELECT 'é', FROM people`)).rejects.toMatchObject(
    refusal('INVALID_QUERY', /syntax error at or near "FROM", at character 13/),
  );
  await expect(ask(`SELECT 'é' FROM people\nWHERE age = 1`)).rejects.toMatchObject(
    refusal('INVALID_QUERY', /"age" does not exist, at character 30.\nLINE 2: WHERE age = 1\n {14}\^/),
  );
  await expect(ask('SELECT 1 / (id - id) FROM people')).rejects.toThrow(/division by zero/);
  await expect(ask('SELECT name::int FROM people')).rejects.toThrow(/withheld/);
});

it('prints a table, CSV or JSON, or makes a table', async () => {
  const flags = [...world.flags, '--quiet'];
  const sql = 'SELECT id, note FROM people WHERE id < $1';
  const run = (...more: string[]) => cli(['query', ...flags, '--param', '5', ...more]);
  const file = path.join(world.folder, 'query.sql');
  writeFileSync(file, `\uFEFF${sql};\r\n`);
  expect((await run('--file', file, '--csv')).stdout).toBe('id,note\n1,\n2,\n3,"\\."\n4,"tab\t""é"",\n"\n');
  expect((await run(sql)).stdout).toMatch(
    /^id {2}note\n-- {2}-+\n1\n2\n3 {3}\\\.\n.*\n\(4 rows\)\npublic.people: a full read of \d+ stored rows.\n$/,
  );
  expect((await run(sql, '--json')).json()).toMatchObject({
    ...(await plainAnswer(owner, sql, [5])),
    types: ['integer', 'text'],
  });
  await run(sql, '--into', 'found');
  expect(await owner.cells('TABLE found')).toEqual(await owner.cells(sql.replace('$1', '5')));
});

it('reads a table in place, and the views that were set aside with it', async () => {
  const here = await createDatabase('here');
  await here.run(SHOP);
  const options = { ...common, source: here.url, target: undefined };
  await encrypt({ ...options, tables: ['sales.orders', 'things'], inPlace: true, cascade: true, indexKeys: true });
  for (const sql of ['SELECT * FROM larger JOIN people p ON p.id = buyer WHERE buyer = 3', 'TABLE things'])
    expect(await query({ ...options, sql })).toMatchObject(await plainAnswer(owner, sql));
  await decrypt({ ...options, allSchemas: true, inPlace: true });
  expect(await here.count(`pg_class WHERE relname ~ '^_f2_'`)).toBe(0);
});
