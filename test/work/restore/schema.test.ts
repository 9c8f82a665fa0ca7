// Without pg_dump. test/servers/restore.test.ts has the cases that need it.
import { beforeEach, describe, expect, it, vi } from 'vitest';
import { decrypt, encrypt, sync } from '../../../src/index.js';
import { cli } from '../../support/cli.js';
import { createDatabase, createRole, type Db } from '../../support/database.js';
import { EXTRAS, TABLES } from '../../support/hard-schemas.js';
import { schemaScene } from '../../support/schema-scene.js';

beforeEach(() => {
  vi.stubEnv('PATH', '');
  return () => vi.unstubAllEnvs();
});

const emptyDatabase = (options = '') => createDatabase('restore', options);
const scene = (script: string, given = {}) => schemaScene(emptyDatabase, script, given);
const saying = (...texts: string[]) => texts.map((text) => expect.stringContaining(text));
const OWN = `(SELECT oid FROM pg_namespace WHERE nspname !~ '^(pg_|information_schema|f2)')`;
const relationsOf = (db: Db) => db.column(`SELECT oid::regclass::text FROM pg_class WHERE relnamespace IN ${OWN}`);

/** The tables' rows, and what the catalog says of them and of what they use. */
async function stateOf(db: Db) {
  const relations = `(SELECT oid FROM pg_class WHERE relnamespace IN ${OWN} AND relkind NOT IN ('v', 'm'))`;
  const facts = await db.column(`
    SELECT concat_ws('|', oid::regclass, relkind, relpersistence, reloptions, relacl, relowner::regrole, relrowsecurity,
      pg_get_expr(relpartbound, oid), pg_get_partkeydef(oid), pg_get_indexdef(oid), obj_description(oid, 'pg_class')) FROM pg_class WHERE oid IN ${relations}
    UNION ALL SELECT concat_ws('|', attrelid::regclass, attname, format_type(atttypid, atttypmod), attcollation::regcollation, attnotnull,
      attidentity, attgenerated, attislocal, attacl, pg_get_expr(adbin, adrelid), col_description(attrelid, attnum))
      FROM pg_attribute LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum) WHERE attrelid IN ${relations} AND attnum > 0 AND NOT attisdropped
    UNION ALL SELECT concat_ws('|', conrelid::regclass, contypid::regtype, conname, conislocal, pg_get_constraintdef(oid), obj_description(oid, 'pg_constraint'))
      FROM pg_constraint WHERE connamespace IN ${OWN}
    UNION ALL SELECT concat_ws('|', inhrelid::regclass, inhparent::regclass, rank() OVER (PARTITION BY inhrelid ORDER BY inhseqno)) FROM pg_inherits
    UNION ALL SELECT concat_ws('|', oid::regtype, typnotnull, typdefault, typcollation::regcollation, obj_description(oid, 'pg_type'))
      FROM pg_type WHERE typnamespace IN ${OWN} AND typtype IN ('e', 'd', 'r')
    UNION ALL SELECT concat_ws('|', pg_get_functiondef(oid), proacl) FROM pg_proc WHERE pronamespace IN ${OWN} AND prokind = 'f'
    UNION ALL SELECT pg_get_triggerdef(oid) FROM pg_trigger WHERE NOT tgisinternal
    UNION ALL SELECT s::text FROM pg_sequences s WHERE schemaname <> 'f2'
    UNION ALL SELECT r::text FROM pg_rules r UNION ALL SELECT p::text FROM pg_policies p ORDER BY 1`);
  const rows: Record<string, string[][]> = {};
  for (const table of await db.column(
    `SELECT oid::regclass::text FROM pg_class WHERE oid IN ${relations} AND relkind = 'r'`,
  ))
    rows[table] = await db.cells(`TABLE ONLY ${table}`);
  return { facts, rows };
}

const SHOP = `
  CREATE TABLE people (id serial PRIMARY KEY, name text NOT NULL, age int DEFAULT 30);
  CREATE TABLE pets (id int PRIMARY KEY, keeper int CONSTRAINT kept REFERENCES people);
  INSERT INTO people (name) VALUES ('Ann'), ('Bo'); INSERT INTO pets VALUES (1, 1), (2, 2);`;

it('tables come back with all that they use, and both runs name what only pg_dump describes', async () => {
  const { owner, options, restore } = await scene(
    `${TABLES}; ${EXTRAS}; CREATE TEXT SEARCH CONFIGURATION plain (COPY = simple)`,
  );
  expect((await encrypt(options)).warnings).toEqual([expect.stringMatching(/no pg_dump.*configuration public.plain/)]);
  const { copy, warnings, leftOut } = await restore();
  expect(await stateOf(copy)).toEqual(await stateOf(owner));
  expect(await copy.cells('TABLE a_sizes')).toEqual(await owner.cells('TABLE a_sizes'));
  expect(warnings).toEqual(saying('text search configuration public.plain'));
  expect(leftOut).toHaveLength(1);
});

it('sync writes nothing while nothing changes, and follows sequences and definitions', async () => {
  const { owner, provider, options, restore } = await scene(SHOP);
  const stored = () => provider.column('SELECT run_id FROM f2_encrypted._f2_manifest ORDER BY table_name');
  await encrypt(options);
  const before = await stored();
  expect((await sync(options)).warnings).toEqual([]);
  expect(await stored()).toEqual(before);

  for (const change of [
    `SELECT nextval('people_id_seq')`,
    'CREATE INDEX ON people (age); CREATE TABLE toys (id int); DROP TABLE pets',
  ]) {
    await owner.run(change);
    await sync(options);
    expect(await stateOf((await restore()).copy)).toEqual(await stateOf(owner));
  }
});

describe('all or nothing', () => {
  it('overwrites nothing, and leaves nothing after a failure', async () => {
    const { owner, provider, options, restore } = await scene(`${SHOP}; CREATE TYPE mood AS ENUM ('ok')`);
    await encrypt(options);
    await expect(restore(owner)).rejects.toMatchObject({
      code: 'ALREADY_EXISTS',
      message: expect.stringContaining('public.people, public.pets'),
    });
    const copy = await emptyDatabase();
    for (const object of ['TYPE mood AS (x int)', 'SEQUENCE pets_pkey']) {
      await copy.run(`CREATE ${object}`);
      await expect(restore(copy)).rejects.toMatchObject({ code: 'ALREADY_EXISTS', exitCode: 2 });
      await copy.run(`DROP ${object.split(' AS')[0]}`);
    }
    await provider.run(
      'ALTER TABLE f2_encrypted.pets DISABLE TRIGGER USER; DELETE FROM f2_encrypted.pets WHERE ctid = (SELECT max(ctid) FROM f2_encrypted.pets)',
    );
    await expect(restore(copy)).rejects.toMatchObject({ code: 'TAMPERED' });
    expect(await relationsOf(copy)).toEqual([]);

    const { warnings } = await restore(copy, { excludeTable: ['pets'] });
    expect(warnings[0]).toContain('public.pets is excluded');
    expect([await copy.count('people'), await copy.has('pets')]).toEqual([2, false]);
  });

  it("reads the rows back, so that the database's own triggers cannot change them unseen", async () => {
    const { options, restore } = await scene(SHOP);
    await encrypt(options);
    const copy = await emptyDatabase();
    await copy.run(`
      CREATE FUNCTION shout() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.name = upper(NEW.name); RETURN NEW; END';
      CREATE FUNCTION meddle() RETURNS event_trigger LANGUAGE plpgsql AS $$BEGIN
        IF EXISTS (SELECT FROM pg_event_trigger_ddl_commands() WHERE object_identity = 'public.people') THEN
          CREATE TRIGGER shout BEFORE INSERT ON people FOR EACH ROW EXECUTE FUNCTION shout();
        END IF; END$$;
      CREATE EVENT TRIGGER meddle ON ddl_command_end WHEN TAG IN ('CREATE TABLE') EXECUTE FUNCTION meddle()`);
    await expect(restore(copy)).rejects.toMatchObject({ code: 'READ_BACK_FAILED', exitCode: 1 });
    expect(await relationsOf(copy)).toEqual([]);
  });

  it('refuses tables that were not stored as a schema, and options that do not go with it', async () => {
    const { on, options, restore, owner } = await scene(SHOP);
    await encrypt(on('people'));
    await expect(restore(owner)).rejects.toMatchObject({
      code: 'CANNOT_RESTORE',
      remedy: expect.stringContaining('encrypt --schema'),
    });
    await expect(decrypt({ ...on('people'), restore: true })).rejects.toMatchObject({ code: 'CANNOT_RESTORE' });
    await expect(decrypt({ ...options, into: 'x', strict: true })).rejects.toMatchObject({ code: 'INVALID_OPTION' });
    for (const wrong of [
      { ...options, into: 'x' },
      { ...options, salvage: true },
    ])
      await expect(decrypt({ ...wrong, restore: true })).rejects.toMatchObject({ code: 'INVALID_OPTION' });
  });
});

describe('no row is lost', () => {
  it('to a constraint that rows break, or a function that has changed', async () => {
    const { owner, options, restore } = await scene(`${SHOP};
      CREATE FUNCTION most() RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT 9';
      CREATE TABLE marks (mark int CONSTRAINT fits CHECK (mark <= most()), short int GENERATED ALWAYS AS (most() - mark) STORED);
      INSERT INTO marks VALUES (8), (1);
      CREATE OR REPLACE FUNCTION most() RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT 5';
      SET session_replication_role = replica; INSERT INTO pets VALUES (3, 99)`);
    await encrypt(options);
    const { copy, warnings, tables } = await restore();
    expect((await stateOf(copy)).rows).toEqual((await stateOf(owner)).rows);
    expect(await copy.column('SELECT conname FROM pg_constraint WHERE NOT convalidated ORDER BY 1')).toEqual([
      'fits',
      'kept',
    ]);
    expect(warnings).toEqual(
      saying('fits on public.marks, so it is restored NOT VALID', 'kept on public.pets, so it is restored NOT VALID'),
    );
    expect(tables[0].warnings).toEqual(saying('no longer generated'));
  });

  it('when a table was encrypted with a selection', async () => {
    const { on, options, restore } = await scene(SHOP);
    await encrypt({ ...on('people'), where: 'id = 1', exclude: ['age'] });
    await sync(options);
    const { copy, tables } = await restore();
    expect(tables[0].warnings).toEqual(saying('--where', '"age" is left out'));
    expect([await copy.rows('TABLE people'), await copy.count('pets')]).toEqual([[{ id: 1, name: 'Ann' }], 2]);
  });

  it('when a parent lacks a column that its heir has, or that a generated one reads', async () => {
    const { on, options, restore } = await scene(`
      CREATE TABLE parent (id int, pay int); CREATE TABLE heir () INHERITS (parent); INSERT INTO heir VALUES (1, 5);
      CREATE TABLE wages (pay int, tax int GENERATED ALWAYS AS (pay / 2) STORED); INSERT INTO wages VALUES (8)`);
    for (const table of ['parent', 'wages']) await encrypt({ ...on(table), exclude: ['pay'] });
    await sync(options);
    const { copy } = await restore();
    expect([await copy.rows('TABLE heir'), await copy.rows('TABLE wages')]).toEqual([
      [{ id: 1, pay: 5 }],
      [{ tax: 4 }],
    ]);
  });

  it('when the definitions cannot be read', async () => {
    const bytes = () => emptyDatabase(`ENCODING 'SQL_ASCII' LOCALE 'C'`);
    const script = `${SHOP}; UPDATE people SET name = E'\\351'`;
    const { owner, options, restore } = await schemaScene(bytes, script);
    await encrypt(options);
    await expect(restore(await emptyDatabase())).rejects.toMatchObject({
      remedy: expect.stringContaining('encoding SQL_ASCII'),
    });
    const { copy } = await restore(await bytes());
    expect(await copy.cells('TABLE people', 'SQL_ASCII')).toEqual(await owner.cells('TABLE people', 'SQL_ASCII'));

    await owner.run(`COMMENT ON TABLE people IS E'\\351'`);
    expect((await sync(options)).warnings).toEqual(saying('the earlier ones are kept'));
    const again = (await restore(await bytes())).copy;
    expect([await again.count('pets'), await again.value(`SELECT nextval('people_id_seq')`)]).toEqual([2, '3']);
    const anew = { targetSchema: 'anew' };
    expect((await encrypt({ ...options, ...anew })).warnings).toEqual(saying('only the rows are stored'));
    await expect(restore(await bytes(), anew)).rejects.toMatchObject({ code: 'CANNOT_RESTORE' });
    expect((await decrypt({ ...options, into: 'back' })).tables).toHaveLength(2);
  });

  it('when a table was altered and synced by itself', async () => {
    const { owner, on, options, restore } = await scene(SHOP);
    await encrypt(options);
    await owner.run(`ALTER TABLE people ADD town text DEFAULT 'Rome', ALTER name DROP NOT NULL, ALTER age TYPE numeric;
      INSERT INTO people (age) VALUES (0.5)`);
    await sync(on('people'));
    const { copy, tables } = await restore();
    expect(await copy.cells('TABLE people')).toEqual(await owner.cells('TABLE people'));
    expect(tables[0].warnings).toEqual(expect.arrayContaining(saying('later moment', '"town"', 'numeric')));
    expect(await copy.value(`SELECT nextval('people_id_seq')`)).toBe('4');
  });

  it("or doubled, when a parent was encrypted again with its heirs' rows", async () => {
    const { on, options, restore } = await scene(
      'CREATE TABLE parent (id int); CREATE TABLE heir () INHERITS (parent); INSERT INTO heir VALUES (1)',
    );
    await encrypt(options);
    await encrypt(on('parent'));
    await expect(restore()).rejects.toMatchObject({
      code: 'CANNOT_RESTORE',
      problem: expect.stringContaining('inherit'),
    });
  });

  it('to an encoding', async () => {
    const latin = () => emptyDatabase(`ENCODING 'LATIN1' LOCALE 'C'`);
    const { owner, options, restore } = await schemaScene(
      latin,
      `SET client_encoding = 'UTF8';
      CREATE TYPE goût AS ENUM ('sucré'); CREATE TABLE "café" AS SELECT 'sucré'::goût AS "thé", 'é' AS t`,
    );
    await encrypt(options);
    for (const into of [await latin(), await emptyDatabase()])
      expect(await (await restore(into)).copy.cells('TABLE "café"')).toEqual(await owner.cells('TABLE "café"'));
  });
});

it('schemas that lean on each other come back one after the other, less what is not there yet', async () => {
  const { owner, options, restore } = await scene(`
    CREATE SCHEMA "Sales"; CREATE SCHEMA tools; CREATE EXTENSION citext SCHEMA tools;
    CREATE DOMAIN label AS tools.citext; CREATE SEQUENCE ids;
    CREATE TABLE people (id int PRIMARY KEY DEFAULT nextval('ids'), name label);
    CREATE TABLE "Sales".orders (id int DEFAULT nextval('ids'), buyer int REFERENCES people, note label);
    INSERT INTO people (name) VALUES ('Ann'); INSERT INTO "Sales".orders (buyer) VALUES (1)`);
  const sales = { schema: '"Sales"', targetSchema: 'f2_sales' };
  await encrypt({ ...options, ...sales });
  await owner.run(`INSERT INTO people (name) VALUES ('Bo')`);
  await encrypt(options);

  const { copy, leftOut, warnings } = await restore(undefined, sales);
  expect(warnings).toEqual(saying('orders_buyer_fkey on "Sales".orders is left out'));
  expect((await restore(copy)).warnings).toEqual([]);
  await copy.run(leftOut[0].sql!);
  expect(await stateOf(copy)).toEqual(await stateOf(owner));
});

it('roles that may only read the source, and only create in the new database, are enough', async () => {
  const [reader, maker, bystander] = [
    await createRole('reader'),
    await createRole('maker'),
    await createRole('bystander'),
  ];
  const { owner, options, restore } = await scene(
    `CREATE SCHEMA shop; SET search_path = shop; ${SHOP};
    GRANT USAGE ON SCHEMA shop TO ${reader}; GRANT SELECT ON people, pets TO ${reader}`,
    { schema: 'shop' },
  );
  expect((await encrypt({ ...options, source: owner.as(reader) })).warnings).toEqual(
    saying('position of shop.people_id_seq'),
  );
  const copy = await emptyDatabase();
  await copy.run(
    `GRANT CREATE ON DATABASE ${copy.name} TO ${maker}; ALTER DEFAULT PRIVILEGES FOR ROLE ${maker} GRANT SELECT ON TABLES TO ${bystander}`,
  );
  expect((await restore(copy, { source: copy.as(maker) })).warnings).toEqual(
    saying('owners, grants and comments are not restored'),
  );
  expect(await copy.value(`SELECT nextval('shop.people_id_seq')`)).toBe('3');
  expect(
    await copy.column(`SELECT has_table_privilege(role, 'shop.pets', 'SELECT') FROM unnest($1::text[]) AS role`, [
      [reader, bystander],
    ]),
  ).toEqual([true, false]);
});

it('encrypt suggests --restore, which the command line runs', async () => {
  const { flags, provider, keyFile } = await scene(SHOP);
  const encrypted = await cli(['encrypt', '--schema', 'public', ...flags]);
  expect(encrypted.stdout).toMatch(/decrypt --schema public --source "\$EMPTY_DATABASE" --target .* --restore/);
  const copy = await emptyDatabase();
  const places = ['--source', copy.url, '--target', provider.url, '--key-file', keyFile];
  const restored = await cli(['decrypt', '--schema', 'public', '--restore', ...places, '--json']);
  expect(restored.json()).toMatchObject({
    tables: [{ restored: 'public.people' }, { restored: 'public.pets' }],
    leftOut: [],
  });
});
