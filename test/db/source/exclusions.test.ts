import { describe, expect, it } from 'vitest';
import { matchRules, rulesOf } from '../../../src/db/source/exclusions.js';
import { decrypt, encrypt, plan, sync, verify } from '../../../src/index.js';
import { createDatabase, createRole } from '../../support/database.js';
import { schemaScene } from '../../support/schema-scene.js';
import { refusal } from '../../support/world.js';

const LOGS = `CREATE SCHEMA archive;
  CREATE TABLE logs (year int PRIMARY KEY, line text) PARTITION BY RANGE (year);
  CREATE TABLE archive.oldest PARTITION OF logs FOR VALUES FROM (0) TO (10);
  CREATE TABLE logs_old PARTITION OF logs FOR VALUES FROM (10) TO (20) PARTITION BY RANGE (year);
  CREATE TABLE teens PARTITION OF logs_old DEFAULT;
  CREATE TABLE logs_new (line text, year int NOT NULL); ALTER TABLE logs ATTACH PARTITION logs_new FOR VALUES FROM (20) TO (30);
  INSERT INTO logs VALUES (1, 'a'), (11, 'b'), (21, 'c'); CREATE TABLE visits AS SELECT 1 AS id`;

const scene = (script = LOGS) =>
  schemaScene(() => createDatabase('excluding'), script, { schema: undefined, allSchemas: true });
const rowsOf = (result: { tables: { table: string; rows: { source: number } }[] }) =>
  Object.fromEntries(result.tables.map(({ table, rows }) => [table, rows.source]));
const TABLES = `SELECT relname FROM pg_class WHERE relkind IN ('r', 'p') AND oid >= 16384 ORDER BY 1`;

describe('an excluded partition', () => {
  it('loses its rows and its definition, at any depth and in any schema', async () => {
    const { options, restore } = await scene();
    await encrypt({ ...options, excludeTable: ['logs_old'], excludeSchema: ['archive'], excludeTableData: ['visits'] });
    const { copy } = await restore();
    expect(await copy.column(TABLES)).toEqual(['logs', 'logs_new', 'visits']);
    expect([await copy.rows('TABLE logs'), await copy.count('visits')]).toEqual([[{ year: 21, line: 'c' }], 0]);
  });

  it('stays out of every later sync and verify, whatever it is called by then', async () => {
    const { owner, options, on } = await scene();
    await encrypt({ ...options, excludeTable: ['logs_old'], excludeSchema: ['archive'], excludeTableData: ['visits'] });
    await owner.run(`INSERT INTO logs VALUES (2, 'd'), (12, 'e'), (22, 'f');
      ALTER TABLE logs_old RENAME TO renamed; ALTER SCHEMA archive RENAME TO attic; CREATE TABLE attic.late AS SELECT 1 AS n`);
    expect((await sync(on('logs'))).rows.source).toBe(2);
    const synced = await sync(options);
    expect(rowsOf(synced)).toEqual({ 'public.logs': 2, 'public.visits': 0 });
    expect(synced.warnings.join()).toMatch(/public\.renamed stays excluded, since --exclude-table logs_old/);
    expect(await verify(options)).toMatchObject({ ok: true });

    await owner.run('ALTER TABLE renamed DETACH PARTITION teens; ALTER TABLE visits RENAME TO calls');
    expect(rowsOf(await sync({ ...options, excludeTable: ['logs_old'] }))).toEqual({
      'public.calls': 0,
      'public.logs': 2,
    });
    expect(rowsOf(await sync({ ...options, excludeTable: [], excludeTableData: [] }))).toEqual({
      'public.calls': 1,
      'public.logs': 2,
      'public.teens': 2,
    });
  });

  it('is left out of a table that is named, for a role that may read only the parent', async () => {
    const { owner, on } = await scene();
    const role = await createRole('reader');
    await owner.run(`GRANT SELECT ON logs TO ${role}`);
    const options = { ...on('logs'), source: owner.as(role) };
    await encrypt({ ...options, excludeTable: ['teens'], where: 'logs.year > 1' } as typeof options);
    await owner.run(`INSERT INTO logs VALUES (12, 'e'), (22, 'f')`);
    await sync(options);
    await decrypt({ ...on('logs'), into: 'back' });
    expect(await owner.column('SELECT year FROM back ORDER BY 1')).toEqual([21, 22]);
  });
});

it("--exclude-table-data on a partitioned table keeps its partitions' rows, as pg_dump does, and says so", async () => {
  const { options } = await scene();
  const planned = await plan({ ...options, excludeTableData: ['logs', 'teens'] });
  expect(rowsOf(planned)).toEqual({ 'public.logs': 2, 'public.visits': 1 });
  expect(planned.warnings.join()).toContain('public.logs is partitioned');
  await expect(plan({ ...options, excludeTableData: ['"'] })).rejects.toMatchObject(
    refusal('INVALID_OPTION', /--exclude-table-data cannot be/),
  );
});

it('a sync refuses an excluded table that has taken the name of a stored one', async () => {
  const { owner, options } = await scene(
    'CREATE TABLE prices AS SELECT 1 AS n; CREATE TABLE tmp_prices AS SELECT 2 AS n; CREATE TABLE other (n int)',
  );
  await encrypt({ ...options, excludeTable: ['tmp_*'] });
  await owner.run('DROP TABLE prices; ALTER TABLE tmp_prices RENAME TO prices');
  await expect(sync(options)).rejects.toMatchObject(
    refusal('INVALID_OPTION', /give --exclude-table 'tmp_\*' --exclude-table public\.prices/),
  );
  expect(rowsOf(await sync({ ...options, excludeTable: ['tmp_*', 'public.prices'] }))).toEqual({ 'public.other': 0 });
});

it('what the role cannot read gets the flag that passes it by', async () => {
  const role = await createRole('tenant');
  const { owner, options } = await scene(`CREATE SCHEMA "Vault"; CREATE TABLE "Vault".secrets (n int);
    CREATE TABLE mine AS SELECT 1 AS n; CREATE EXTENSION postgres_fdw; CREATE TABLE job AS SELECT 1 AS n;
    ALTER EXTENSION postgres_fdw ADD TABLE job; ALTER TABLE job ENABLE ROW LEVEL SECURITY; GRANT SELECT ON mine, job, "Vault".secrets TO ${role};
    UPDATE pg_extension SET extconfig = ARRAY['job'::regclass::oid], extcondition = '{""}' WHERE extname = 'postgres_fdw'`);
  const asTenant = { ...options, source: owner.as(role) };
  await expect(encrypt(asTenant)).rejects.toMatchObject({
    exitCode: 3,
    message: expect.stringContaining(`--exclude-schema '"Vault"'`),
  });
  await expect(encrypt({ ...asTenant, excludeSchema: ['"Vault"'] })).rejects.toMatchObject(
    refusal('ROW_SECURITY', /--exclude-table-data public\.job\./),
  );
  expect(rowsOf(await encrypt({ ...asTenant, excludeSchema: ['"Vault"'], excludeTableData: ['public.job'] }))).toEqual({
    'public.job': 0,
    'public.mine': 1,
  });
});

it.each([
  ['a large object', `SELECT lo_from_bytea(0, 'x')`, 'pg_catalog.pg_largeobject'],
  ['a table with no column', 'CREATE TABLE tally ()', 'public.tally'],
])('so does %s', async (_, script, name) => {
  const role = await createRole('reader');
  const { owner, options, restore } = await scene(
    `CREATE TABLE mine AS SELECT 1 AS n; GRANT SELECT ON mine TO ${role}; ${script}`,
  );
  const asReader = { ...options, source: owner.as(role) };
  await expect(encrypt(asReader)).rejects.toThrow(`--exclude-table-data ${name}`);
  await encrypt({ ...asReader, excludeTableData: [name] });
  expect(await (await restore()).copy.count('mine')).toBe(1);
});

it('under random renames and detachments, nothing that a rule has matched ever leaves it', () => {
  let seed = 7;
  const random = (below: number) => (seed = (seed * 48271) % 2147483647) % below;
  for (let trial = 0; trial < 200; trial++) {
    const name = () => `${'abc'[random(3)]}${random(99)}`;
    const tables = Array.from({ length: 8 }, (_, at) => ({
      oid: at + 1,
      schema: 'public',
      name: name(),
      parent: random(at + 1) || null,
    }));
    let rules = rulesOf({ table: ['a*'] });
    const expected = new Set<number>();
    for (let step = 0; step < 5; step++) {
      // A parent comes before its partitions.
      for (const { oid, name: own, parent } of tables)
        if (own.startsWith('a') || expected.has(parent!)) expected.add(oid);
      const matches = matchRules(rules, tables);
      expect(matches.tables).toEqual(expected);
      rules = matches.rules;
      tables[random(8)].name = name();
      tables[random(8)].parent = null;
    }
  }
});
