import { readFileSync } from 'node:fs';
import { beforeEach, describe, expect, it, vi } from 'vitest';
import { status } from '../../../src/api/agent/status.js';
import { decrypt } from '../../../src/api/commands/decrypt.js';
import { encrypt } from '../../../src/api/commands/encrypt.js';
import { sync } from '../../../src/api/commands/sync.js';
import { cli } from '../../support/cli.js';
import { createDatabase, createRole } from '../../support/database.js';
import { startProxy } from '../../support/proxy.js';
import { schemaScene } from '../../support/schema-scene.js';

// Without pg_dump. test/servers/random-schemas.test.ts compares with it.
beforeEach(() => {
  vi.stubEnv('PATH', '');
  return () => vi.unstubAllEnvs();
});

const scene = (script: string, given = {}) =>
  schemaScene(() => createDatabase('whole'), script, { schema: undefined, allSchemas: true, ...given });
const TWO = `CREATE SCHEMA sales; CREATE SCHEMA api; CREATE TABLE orders AS SELECT 1 AS id; CREATE TABLE sales.orders AS SELECT 2 AS id;
  CREATE VIEW api.orders AS TABLE public.orders UNION ALL TABLE sales.orders`;

it('all schemas come from one snapshot, and go in one commit', async () => {
  const { owner, provider, options, restore } = await scene(TWO);
  await encrypt(options);
  const proxy = await startProxy(owner.url);
  const change = (step: number) =>
    owner.run(`UPDATE orders SET id = id + ${step}; UPDATE sales.orders SET id = id + ${step}`);
  await change(10);
  proxy.set({ after: /COPY .*"sales"/, action: ({ cut }) => cut() });
  await expect(sync({ ...options, source: proxy.url })).rejects.toThrow(/sales.orders/);
  expect(await (await restore()).copy.column('TABLE api.orders')).toEqual([1, 2]);

  proxy.set({ after: /COPY .*"sales"/, action: () => change(100) });
  await sync({ ...options, source: proxy.url });
  expect(await (await restore()).copy.column('TABLE api.orders')).toEqual([11, 12]);
  expect(
    await provider.count(
      '(SELECT DISTINCT xmin::text FROM f2_encrypted._f2_manifest WHERE table_name ~ $$orders|^_f2_root$$) AS commits',
    ),
  ).toBe(1);
});

it('one table or one schema is found by its source, and our own schemas are no source', async () => {
  const { owner, options, on, restore } = await scene(TWO);
  const here = { ...options, target: owner.url, ledger: undefined };
  await encrypt(here);
  expect((await encrypt(here)).tables.map(({ target }) => target)).toEqual([
    'f2_encrypted.orders',
    'f2_encrypted."sales.orders"',
  ]);
  expect(await sync({ ...on('sales.orders'), target: owner.url })).toMatchObject({ mode: 'unchanged' });
  const { copy } = await restore(undefined, { target: owner.url, allSchemas: false, schema: 'sales' });
  expect([await copy.column('TABLE sales.orders'), await copy.has('public.orders')]).toEqual([[2], false]);
});

it("large objects and the database's settings come back", async () => {
  const { owner, options, restore } =
    await scene(`${TWO}; SELECT lo_from_bytea(70001, convert_to(repeat('é', 800000), 'UTF8')), lo_create(70002);
    COMMENT ON LARGE OBJECT 70002 IS 'empty'; GRANT SELECT ON LARGE OBJECT 70001 TO PUBLIC`);
  await owner.run(`ALTER DATABASE ${owner.name} SET search_path = sales, "A, b"`);
  await encrypt(options);
  const { copy, warnings } = await restore();
  const state = `SELECT concat(oid, md5(lo_get(oid)), lomacl, obj_description(oid, 'pg_largeobject')) FROM pg_largeobject_metadata
    UNION ALL SELECT setconfig::text FROM pg_db_role_setting JOIN pg_database d ON d.oid = setdatabase WHERE datname = current_database() ORDER BY 1`;
  expect([await copy.column(state), warnings]).toEqual([await owner.column(state), []]);
  const inPlace = await encrypt({ ...options, target: undefined, inPlace: true, cascade: true });
  expect(inPlace.warnings).toEqual([expect.stringContaining('large objects stay')]);
});

it('a definition that cannot be made costs no row, and its statements go to a file for psql', async () => {
  const { provider, keyFile, folder, options } = await scene(`CREATE SCHEMA kit; CREATE TYPE kit.mood AS ENUM ('ok');
    CREATE FUNCTION kit.half(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT $1 / 2';
    CREATE TABLE days (id int PRIMARY KEY, mood kit.mood, half int GENERATED ALWAYS AS (kit.half(id)) STORED, twice int GENERATED ALWAYS AS (id * 2) STORED);
    CREATE TABLE parts (id int) PARTITION BY LIST (kit.half(id)); CREATE TABLE part PARTITION OF parts DEFAULT;
    CREATE VIEW halves AS SELECT kit.half(id) FROM days; INSERT INTO days VALUES (8, 'ok'); INSERT INTO parts VALUES (3)`);
  await encrypt(options);
  const copy = await createDatabase('copy');
  const flags = ['--source', copy.url, '--target', provider.url, '--key-file', keyFile];
  const { stdout, status } = await cli(['decrypt', '--all-schemas', '--exclude-schema', 'kit', '--restore', ...flags], {
    cwd: folder,
  });
  expect([status, await copy.rows('TABLE days'), await copy.column('TABLE parts')]).toEqual([
    0,
    [{ id: 8, mood: 'ok', half: 4, twice: 16 }],
    [3],
  ]);
  expect(await copy.column(`SELECT attname FROM pg_attribute WHERE attgenerated <> ''`)).toEqual(['twice']);
  await copy.run(
    `CREATE SCHEMA kit; CREATE TYPE kit.mood AS ENUM ('ok'); CREATE FUNCTION kit.half(int) RETURNS int LANGUAGE sql AS 'SELECT $1 / 2'`,
  );
  await copy.run(readFileSync(/psql -f (\S+)/.exec(stdout)![1], 'utf8'));
  expect(
    await copy.rows(
      `SELECT pg_typeof(mood) = 'kit.mood'::regtype AS mended, halves.half FROM public.days, public.halves`,
    ),
  ).toEqual([{ mended: true, half: 4 }]);
});

describe('a function that reads another relation in its body holds up neither way back', () => {
  const reads = (relation: string) => `CREATE TABLE zones (id int); INSERT INTO zones VALUES (1);
    CREATE VIEW zone_view AS TABLE zones; CREATE MATERIALIZED VIEW zone_copy AS TABLE zones;
    CREATE FUNCTION known(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT count(*)::int FROM public.${relation} WHERE id = $1';
    CREATE DOMAIN zone AS int CHECK (known(VALUE) = 1);
    CREATE TABLE areas (zone zone, id int CHECK (known(id) = 1), seen int GENERATED ALWAYS AS (known(id)) STORED);
    CREATE INDEX ON areas (known(id)); INSERT INTO areas VALUES (1, 1); CREATE MATERIALIZED VIEW a_count AS SELECT known(1)`;
  const STATE = `SELECT (SELECT a::text FROM areas a), (TABLE a_count), (SELECT count(*) FROM pg_constraint WHERE NOT convalidated),
    (SELECT count(*) FROM pg_attribute WHERE attgenerated <> ''), (SELECT count(*) FROM pg_indexes WHERE tablename = 'areas')`;

  it.each(['zones', 'zone_view', 'zone_copy'])('%s', async (relation) => {
    const { owner, options, restore } = await scene(reads(relation));
    const before = await owner.cells(STATE);
    await encrypt(options);
    const { copy, warnings } = await restore();
    expect([await copy.cells(STATE), warnings]).toEqual([before, []]);
    const inPlace = { ...options, target: undefined, inPlace: true };
    await encrypt({ ...inPlace, cascade: true });
    expect((await decrypt(inPlace)).warnings).toEqual([]);
    expect(await owner.cells(STATE)).toEqual(before);
  });
});

it("the source's time zone and grants hold, whatever the new database has", async () => {
  const stranger = await createRole('stranger');
  const { owner, options, restore } =
    await scene(`CREATE TABLE sales (id serial, at timestamptz); INSERT INTO sales (at) VALUES ('2026-03-01 16:30Z');
    CREATE MATERIALIZED VIEW daily AS SELECT at::date::text FROM sales`);
  await owner.run(`ALTER DATABASE ${owner.name} SET timezone = 'Asia/Tokyo'`);
  await encrypt(options);
  const copy = await createDatabase('copy');
  await copy.run(`ALTER DEFAULT PRIVILEGES GRANT ALL ON SEQUENCES TO ${stranger}`);
  await restore(copy);
  await copy.run('CREATE SEQUENCE later');
  const mayUse = (sequence: string) =>
    copy.value(`SELECT has_sequence_privilege('${stranger}', '${sequence}', 'USAGE')`);
  expect([await copy.value('TABLE daily'), await mayUse('sales_id_seq'), await mayUse('later')]).toEqual([
    '2026-03-02',
    false,
    true,
  ]);
});

it('an unchanged sync takes at most five statements a table, and says little', async () => {
  const sent = async (count: number) => {
    const { owner, provider, options, keyFile } = await scene(
      Array.from(
        { length: count },
        (_, n) => `CREATE TABLE t${n} (id serial PRIMARY KEY); INSERT INTO t${n} DEFAULT VALUES`,
      ).join(';'),
    );
    await encrypt({ ...options, ledger: undefined });
    const proxies = [await startProxy(owner.url), await startProxy(provider.url)];
    const { stdout, stderr } = await cli([
      'sync',
      '--all-schemas',
      '--source',
      proxies[0].url,
      '--target',
      proxies[1].url,
      '--key-file',
      keyFile,
    ]);
    expect((stdout + stderr).trim().split('\n').length).toBeLessThanOrEqual(10);
    // The messages that begin a simple query, and that execute a prepared one.
    return proxies.flatMap((proxy) =>
      proxy
        .sent()
        .toString('latin1')
        .match(/Q\0\0[^]{2}\s*[A-Z]{3}|E\0\0\0\t/g)!,
    ).length;
  };
  const perTable = ((await sent(22)) - (await sent(2))) / 20;
  expect(perTable).toBeGreaterThan(1);
  expect(perTable).toBeLessThanOrEqual(5);
});

it('status leaves out what was decrypted, and sets apart what was dropped', async () => {
  const { owner, common } = await scene(
    `${TWO}; CREATE TABLE gone AS SELECT 1 AS id; CREATE TABLE back AS SELECT 1 AS id`,
  );
  await encrypt({ ...common, allSchemas: true, excludeTable: ['back'] });
  for (const job of [encrypt, decrypt]) await job({ ...common, target: undefined, table: 'back', inPlace: true });
  await owner.run('DROP TABLE gone');
  const listed = async () => {
    const { tables, dropped, rehearsals } = await status(common);
    return [tables.map(({ table }) => table), dropped.map(({ table }) => table), rehearsals];
  };
  expect(await listed()).toEqual([['public.orders', 'sales.orders'], ['public.gone'], []]);
  await sync({ ...common, allSchemas: true, dropMissing: true });
  expect(await listed()).toEqual([['public.orders', 'sales.orders'], [], []]);
  expect(await owner.column('SELECT source_table FROM f2.runs WHERE is_current')).toEqual(['orders', 'orders']);
});
