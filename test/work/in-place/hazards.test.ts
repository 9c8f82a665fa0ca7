import { readFileSync } from 'node:fs';
import { describe, expect, it } from 'vitest';
import { decrypt, install, keygen, rotateKey } from '../../../src/index.js';
import { createDatabase, createRole, Db, waitFor } from '../../support/database.js';
import { startProxy } from '../../support/proxy.js';
import { peopleSql } from '../../support/world.js';
import { scene } from './support.js';

async function expectGuarded(db: Db, table: string, column: string) {
  const writes = [
    `INSERT INTO ${table} DEFAULT VALUES`,
    `UPDATE ${table} SET ${column} = ''`,
    `DELETE FROM ${table}`,
    `TRUNCATE ${table}`,
  ];
  for (const mode of ['replica', 'origin']) {
    await db.run(`SET session_replication_role = ${mode}`);
    for (const write of writes) await expect(db.run(write), write).rejects.toThrow(/f2-pg: .* encrypted in place/);
  }
}

describe('no role can write to the table or to its manifest', () => {
  it('after encrypt, and default privileges reach nothing that it creates', async () => {
    const stranger = await createRole('stranger');
    const { db, encrypt, decrypt, expectAsBefore } = await scene(`${peopleSql('t')}; CREATE TABLE heir () INHERITS (t);
      CREATE VIEW v AS TABLE t; CREATE FUNCTION f(t) RETURNS int LANGUAGE sql AS 'SELECT 1';
      ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO ${stranger}; ALTER DEFAULT PRIVILEGES GRANT ALL ON FUNCTIONS TO ${stranger}`);
    await encrypt('t');
    await expectGuarded(db, 't', 'name');
    await expectGuarded(db, '_f2_manifest', 'body');
    expect(await db.column(`SELECT relname FROM pg_class WHERE relacl::text LIKE '%${stranger}%'`)).toEqual([]);
    await decrypt('t');
    await expectAsBefore();
  });

  it.each([
    ['by its grants', 'REVOKE INSERT ON in_place FROM CURRENT_USER', false],
    ['by the key', 'GRANT ALL ON in_place TO CURRENT_USER', true],
  ])('after install, which knows a table of the first release %s', async (_, grants, withKey) => {
    const read = (file: string) => readFileSync(new URL(`../../fixtures/format-1/${file}`, import.meta.url), 'utf8');
    const db = await createDatabase('released');
    await db.run(`${read('plain.sql')}${read('stored.sql')}; RESET search_path; ${grants}`);
    const key = read('test-only.key');
    expect(await install({ source: db.url, ...(withKey && { key }) })).toMatchObject({ guarded: ['public.in_place'] });
    expect(await install({ source: db.url })).toMatchObject({ guarded: [] });
    await expectGuarded(db, 'in_place', '_f2_seal');
    await expectGuarded(db, '_f2_manifest', 'body');
    await decrypt({ source: db.url, key, table: 'in_place', inPlace: true });
    expect(await db.cells('TABLE in_place')).toEqual(await db.cells('TABLE plain.in_place'));
  });
});

it.each([
  [
    'operators that are off the search path',
    `CREATE SCHEMA ext; CREATE EXTENSION citext SCHEMA ext; CREATE EXTENSION ltree; SET search_path = public, ext;
     CREATE TABLE t (a citext, b citext, path ltree, differ boolean GENERATED ALWAYS AS (a IS DISTINCT FROM b) STORED, CHECK (NULLIF(a, 'Q') IS NOT NULL));
     CREATE TRIGGER moved BEFORE UPDATE ON t FOR EACH ROW WHEN (OLD.path IS DISTINCT FROM NEW.path) EXECUTE FUNCTION suppress_redundant_updates_trigger();
     INSERT INTO t VALUES ('x', 'X', 'a.b'), ('y', 'z', NULL); CREATE VIEW v AS SELECT CASE a WHEN 'X' THEN 1 END AS n FROM t`,
  ],
  [
    'unqualified calls',
    `CREATE FUNCTION tidy(text) RETURNS text IMMUTABLE LANGUAGE sql AS 'SELECT btrim($1)';
     CREATE FUNCTION folded(text) RETURNS text IMMUTABLE LANGUAGE sql AS 'SELECT lower(tidy($1))';
     CREATE DOMAIN word AS text CHECK (folded(VALUE) <> '');
     CREATE TABLE t (name word CHECK (folded(name) <> 'c'), short text GENERATED ALWAYS AS (folded(name)) STORED); INSERT INTO t VALUES (' A')`,
  ],
  [
    'an event trigger that writes to an unqualified table, and forces row-level security',
    `CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1); CREATE VIEW v AS TABLE t; CREATE TABLE log (tag text);
     CREATE FUNCTION watch() RETURNS event_trigger LANGUAGE plpgsql AS $$ BEGIN
       INSERT INTO log SELECT tg_tag WHERE false;
       IF tg_tag = 'CREATE TABLE' THEN
         EXECUTE (SELECT format('ALTER TABLE %s ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY', object_identity) FROM pg_event_trigger_ddl_commands() LIMIT 1);
       END IF; END $$;
     CREATE EVENT TRIGGER watch ON ddl_command_end EXECUTE FUNCTION watch()`,
  ],
  [
    'a type of its own, and values that point to it',
    `CREATE TYPE shape AS (id int, self regclass); CREATE TABLE t OF shape; INSERT INTO t VALUES (1, 't'); CREATE VIEW v AS TABLE t;
     CREATE DOMAIN target AS regclass; CREATE TABLE jobs (one target, many regclass[], type regtype); INSERT INTO jobs VALUES ('t', '{t,v,jobs}', 't')`,
  ],
])('a table with %s comes back the same', async (_, script) => {
  const { encrypt, decrypt, expectAsBefore } = await scene(script);
  expect([...(await encrypt('t')).warnings, ...(await decrypt('t')).warnings]).toEqual([]);
  await expectAsBefore();
});

const STEP = (body: string) =>
  `CREATE OR REPLACE FUNCTION step(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT ${body}'`;
const ORPHAN = 'SET session_replication_role = replica; INSERT INTO t VALUES (4242); RESET session_replication_role';

it.each([
  [
    '"a"',
    `CREATE DOMAIN amount AS int; CREATE TABLE t (a amount); INSERT INTO t VALUES (4242); ALTER DOMAIN amount ADD CHECK (VALUE < 9) NOT VALID`,
  ],
  ['"calls"', `CREATE TABLE t (calls regproc[]); INSERT INTO t VALUES (ARRAY['lower(text)'::regprocedure::regproc])`],
  ['t_id_fkey', `CREATE TABLE parent (id int PRIMARY KEY); CREATE TABLE t (id int REFERENCES parent); ${ORPHAN}`],
  [
    't_id_check',
    `${STEP('1')}; CREATE TABLE t (id int CHECK (step(id) = 1)); INSERT INTO t VALUES (4242); ${STEP('2')}`,
  ],
  [
    't_step_idx',
    `${STEP('$1')}; CREATE TABLE t (id int); CREATE UNIQUE INDEX ON t (step(id)); INSERT INTO t VALUES (1), (4242); ${STEP('2')}`,
  ],
  [
    '"next"',
    `${STEP('1')}; CREATE TABLE t (id int, next int GENERATED ALWAYS AS (step(id)) STORED); INSERT INTO t VALUES (4242); ${STEP('2')}`,
  ],
  ['t_pkey', `CREATE TABLE t (id regclass PRIMARY KEY); INSERT INTO t VALUES ('t_pkey')`],
  [
    'meddle',
    `CREATE TABLE t (id int); CREATE FUNCTION meddle() RETURNS event_trigger LANGUAGE plpgsql AS $$ BEGIN
       EXECUTE (SELECT format('CREATE POLICY open ON %s USING (true)', object_identity) FROM pg_event_trigger_ddl_commands() LIMIT 1); END $$;
     CREATE EVENT TRIGGER meddle ON ddl_command_end WHEN TAG IN ('CREATE TABLE') EXECUTE FUNCTION meddle()`,
  ],
])('it refuses a table that it could not give back, and names %s', async (name, script) => {
  const { encrypt, expectAsBefore } = await scene(script);
  const error = await encrypt('t').catch((error) => error);
  expect(error).toMatchObject({ code: 'CANNOT_RESTORE', exitCode: 2 });
  expect(error.message).toContain(name);
  expect(error.message).not.toContain('4242');
  await expectAsBefore();
});

it('what was added meanwhile is named: refused if it holds data or is another object, and otherwise warned of', async () => {
  const { db, encrypt, decrypt, expectAsBefore } = await scene(`${peopleSql('t')}; CREATE VIEW v AS TABLE t`);
  await encrypt('t');
  await db.run(
    'ALTER TABLE t ADD late_column int; CREATE VIEW late_view AS SELECT zip FROM t; CREATE VIEW over_v AS TABLE v',
  );
  const error = await decrypt('t').catch((error) => error);
  expect(error).toMatchObject({ code: 'HAS_DEPENDENTS' });
  for (const name of ['late_column', 'late_view', 'over_v']) expect(error.message).toContain(name);
  await db.run(`ALTER TABLE t DROP late_column; DROP VIEW late_view, over_v; CREATE INDEX late_index ON t (zip);
    CREATE TRIGGER late_trigger BEFORE UPDATE ON t FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger();
    COMMENT ON COLUMN t.zip IS 'late_comment'; GRANT SELECT (zip) ON t TO PUBLIC; GRANT SELECT ON v TO PUBLIC; ALTER TABLE t SET (fillfactor = 50)`);
  const { warnings } = await decrypt('t');
  const named = ['late_index', 'late_trigger', 'late_comment', 'SELECT (zip)', 'on public.v to PUBLIC', 'fillfactor'];
  expect(warnings).toEqual(named.map((name) => expect.stringContaining(name)));
  await expectAsBefore();
});

it('a publication of all tables stands in the way of nothing, nor does forced row-level security for a plain owner', async () => {
  const role = await createRole('plain');
  const { db, common, folder, encrypt, decrypt, expectAsBefore } = await scene(`${peopleSql('t')};
    ALTER TABLE t OWNER TO ${role}; GRANT CREATE ON SCHEMA public TO ${role}; CREATE PUBLICATION everything FOR ALL TABLES;
    CREATE FUNCTION secure() RETURNS event_trigger LANGUAGE plpgsql AS $$ BEGIN
      EXECUTE (SELECT format('ALTER TABLE %s ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY', object_identity) FROM pg_event_trigger_ddl_commands() LIMIT 1); END $$;
    CREATE EVENT TRIGGER secure ON ddl_command_end WHEN TAG IN ('CREATE TABLE') EXECUTE FUNCTION secure()`);
  const [source, { keyFile }] = [db.as(role), keygen({ keyFile: `${folder}/next.key` })];
  await encrypt('t', { source, cascade: false });
  await rotateKey({ ...common, source, newKeyFile: keyFile });
  expect((await decrypt('t', { source, keyFile })).warnings).toEqual([]);
  await expectAsBefore();
});

it('a regclass value that cannot be kept right is warned of', async () => {
  const { encrypt } = await scene(
    `CREATE TABLE t (id int PRIMARY KEY); CREATE TABLE jobs AS SELECT 't_pkey'::regclass AS target`,
  );
  expect((await encrypt('t')).warnings).toEqual([expect.stringContaining('public.t_pkey in public.jobs.target')]);
});

describe('a dump that begins before the commit', () => {
  /** As pg_dump does: a snapshot, and then a lock and a COPY by name. */
  async function beginDump(url: string, name: string) {
    const dump = await Db.connect(`${url}?application_name=${name}`);
    await dump.run('BEGIN ISOLATION LEVEL REPEATABLE READ');
    const columns = await dump.column(
      `SELECT attname FROM pg_attribute WHERE attrelid = 't'::regclass AND attnum > 0 AND attgenerated = '' ORDER BY attnum`,
    );
    return { dump, copy: `LOCK TABLE t IN ACCESS SHARE MODE; COPY t (${columns}) TO STDOUT` };
  }

  it('gets the old version, in both directions', async () => {
    const { db, encrypt, decrypt, expectAsBefore } = await scene(peopleSql('t'));
    const proxy = await startProxy(db.url);
    for (const job of [encrypt, decrypt]) {
      const before = await db.cells('TABLE t');
      let dumped: Promise<unknown> | undefined;
      proxy.set({
        after: /DROP TABLE/,
        async action() {
          const { dump } = await beginDump(db.url, 'pg_dump');
          dumped = dump.cells('TABLE t').finally(() => dump.client.end());
          await waitFor(() =>
            db.count(
              'pg_locks JOIN pg_database d ON d.oid = database WHERE NOT granted AND datname = current_database()',
            ),
          );
        },
      });
      await job('t', { source: proxy.url });
      expect(await dumped).toEqual(before);
    }
    await expectAsBefore();
  });

  it('fails aloud if it could not be seen', async () => {
    const { db, encrypt, decrypt } = await scene(peopleSql('t'));
    for (const job of [encrypt, decrypt]) {
      const { dump, copy } = await beginDump(db.url, 'unknown');
      await job('t');
      await expect(dump.run(copy)).rejects.toThrow(/is a generated column|does not exist/);
      await dump.run('ROLLBACK');
    }
  });
});

it("an owner decrypts a table that forces row security, and is told of FORCE where another table's is in the way", async () => {
  const role = await createRole('forced');
  const { db, encrypt, decrypt, expectAsBefore } =
    await scene(`GRANT CREATE ON SCHEMA public TO ${role}; SET ROLE ${role};
    CREATE TABLE up (id int PRIMARY KEY); CREATE TABLE t (id int PRIMARY KEY REFERENCES up, same int REFERENCES t);
    INSERT INTO up VALUES (1); INSERT INTO t VALUES (1, 1); ALTER TABLE t ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY; RESET ROLE`);
  await encrypt('t');
  await db.run(
    `ALTER TABLE _f2_manifest OWNER TO ${role}; ALTER TABLE up ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY`,
  );
  await expect(decrypt('t', { source: db.as(role) })).rejects.toMatchObject({
    code: 'CANNOT_RESTORE',
    remedy: expect.stringContaining('NO FORCE ROW LEVEL SECURITY'),
  });
  await db.run('ALTER TABLE up DISABLE ROW LEVEL SECURITY, NO FORCE ROW LEVEL SECURITY');
  await decrypt('t', { source: db.as(role) });
  await expectAsBefore();
});
