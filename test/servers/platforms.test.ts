// Restores on servers other than the source's: a bare one, and one whose databases begin with a platform's objects.
import { existsSync } from 'node:fs';
import path from 'node:path';
import { afterEach, beforeEach, expect, it, vi } from 'vitest';
import { decrypt, encrypt, sync, verify } from '../../src/index.js';
import { Db } from '../support/database.js';
import { schemaScene } from '../support/schema-scene.js';
import { databaseOn, debianBin, dump, restore as runDump, serve } from './support.js';

const bin = debianBin();
const server = await serve({ bin });
const admin = await Db.connect(server.url());
await admin.run('CREATE ROLE tenant LOGIN CREATEDB; CREATE ROLE keeper; CREATE ROLE visitor');
let made = 0;
const emptyDatabase = () => databaseOn(server, `db${++made}`);
const scene = (script: string, database = emptyDatabase) =>
  schemaScene(database, script, { schema: undefined, allSchemas: true });

beforeEach(() => void vi.stubEnv('PATH', `${bin}:${process.env.PATH}`));
afterEach(() => vi.unstubAllEnvs());

/** A plain role stores its application, rehearses, and restores it into a new database of the platform. */
async function ontoPlatform(platform: string, application: string) {
  const newDatabase = async () => {
    const db = await emptyDatabase();
    await db.run(`ALTER DATABASE ${db.name} OWNER TO tenant; ${platform}`);
    return db;
  };
  const { owner, options, restore } = await scene('SELECT');
  await owner.run(`ALTER DATABASE ${owner.name} OWNER TO tenant; ${platform}; SET ROLE tenant; ${application}`);
  const asTenant = { ...options, source: server.url(owner.name, 'tenant') };
  await encrypt(asTenant);
  const copy = await newDatabase();
  const { warnings } = await restore(copy, { source: server.url(copy.name, 'tenant'), strict: true });
  expect([warnings, dump(copy.url)]).toEqual([[], dump(owner.url)]);
  return (await verify({ ...asTenant, rehearse: true })).rehearsal!;
}

it("a platform's event trigger, publication and default privileges are left alone, and a rehearsal names them", async () => {
  const rehearsal = await ontoPlatform(
    `CREATE SCHEMA auth; CREATE TABLE auth.users (id int PRIMARY KEY); ALTER TABLE auth.users OWNER TO keeper;
     GRANT USAGE ON SCHEMA auth TO tenant, keeper; GRANT ALL ON auth.users TO tenant WITH GRANT OPTION;
     CREATE SCHEMA ext; CREATE EXTENSION citext SCHEMA ext; GRANT USAGE ON SCHEMA ext TO PUBLIC; GRANT USAGE ON SCHEMA public TO visitor;
     CREATE FUNCTION auth.watch() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN END';
     CREATE EVENT TRIGGER watch ON ddl_command_end EXECUTE FUNCTION auth.watch();
     CREATE PUBLICATION live; ALTER PUBLICATION live OWNER TO tenant;
     ALTER DEFAULT PRIVILEGES FOR ROLE tenant IN SCHEMA public GRANT ALL ON TABLES TO visitor;
     ALTER DEFAULT PRIVILEGES IN SCHEMA public GRANT ALL ON TABLES TO visitor`,
    `INSERT INTO auth.users VALUES (1); GRANT SELECT ON auth.users TO visitor; ALTER DEFAULT PRIVILEGES GRANT USAGE ON SEQUENCES TO keeper;
     CREATE TABLE posts (who int PRIMARY KEY REFERENCES auth.users, title ext.citext); INSERT INTO posts VALUES (1, 'Hi');
     CREATE TABLE drafts (id int); REVOKE ALL ON drafts FROM visitor; ALTER PUBLICATION live ADD TABLE posts`,
  );
  expect(rehearsal).toMatchObject({
    problems: [],
    untried: expect.arrayContaining([expect.stringMatching(/^event trigger watch/)]),
  });
});

it('a rehearsal passes without the owner of a serial column, or the extension that grants and user mappings are on', async () => {
  const rehearsal = await ontoPlatform(
    `CREATE TABLE jobs (id serial); GRANT SELECT ON jobs, jobs_id_seq TO tenant; CREATE EXTENSION postgres_fdw;
     GRANT USAGE ON FOREIGN DATA WRAPPER postgres_fdw TO tenant; CREATE EXTENSION pgcrypto; GRANT ALL ON FUNCTION gen_salt(text) TO visitor`,
    'CREATE SERVER far FOREIGN DATA WRAPPER postgres_fdw; CREATE USER MAPPING FOR tenant SERVER far',
  );
  // The server only warns of that grant, and passes it over.
  expect(rehearsal).toMatchObject({
    problems: [],
    untried: expect.arrayContaining([expect.stringMatching(/gen_salt.*no privileges were granted/)]),
  });
});

it("a platform's event trigger adds no grant to a restored table", async () => {
  await ontoPlatform(
    `CREATE FUNCTION share() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN GRANT SELECT ON ALL TABLES IN SCHEMA public TO visitor; END';
     CREATE EVENT TRIGGER share ON ddl_command_end WHEN TAG IN ('CREATE TABLE') EXECUTE FUNCTION share()`,
    'CREATE TABLE shown (id int); CREATE TABLE hidden (id int); REVOKE ALL ON hidden FROM visitor',
  );
});

it('an extension that is there in another schema is named, and costs no row', async () => {
  const { options, restore } = await scene(`CREATE EXTENSION citext; CREATE TABLE tags AS SELECT 'Red'::citext AS tag`);
  await encrypt(options);
  const copy = await emptyDatabase();
  await copy.run('CREATE SCHEMA extensions; CREATE EXTENSION citext SCHEMA extensions');
  expect((await restore(copy)).leftOut.map(({ object }) => object)).toContain('extension citext');
  expect(await copy.column('TABLE tags')).toEqual(['Red']);
});

it.each([
  ['excludeTable', '--exclude-table'],
  ['excludeTableData', '--exclude-table-data'],
])(
  '%s takes views, sequences and foreign tables as pg_dump does, when storing and when restoring',
  async (option, flag) => {
    const { owner, options, restore } =
      await scene(`CREATE TABLE kept (id serial); CREATE TABLE tmp_t (id serial); CREATE VIEW tmp_v AS SELECT 1;
    INSERT INTO kept DEFAULT VALUES; INSERT INTO tmp_t DEFAULT VALUES; CREATE SEQUENCE tmp_s; CREATE MATERIALIZED VIEW tmp_m AS SELECT 1;
    SELECT nextval('tmp_s'); CREATE FOREIGN DATA WRAPPER idle; CREATE SERVER far FOREIGN DATA WRAPPER idle; CREATE FOREIGN TABLE tmp_f (id int) SERVER far`);
    const expected = await emptyDatabase();
    runDump(expected.url, dump(owner.url, flag, 'tmp_*'));
    const [excluding, apart] = [{ [option]: ['tmp_*'] }, { targetSchema: 'apart' }];
    await encrypt(options);
    await encrypt({ ...options, ...excluding, ...apart });
    for (const more of [excluding, apart])
      expect(dump((await restore(undefined, more)).copy.url)).toEqual(dump(expected.url));
  },
);

it.each([{}, { schema: 'public', allSchemas: undefined }])(
  '--create gives one schema the settings of its database, stored with %o',
  async (stored) => {
    const { owner, options } = await scene(
      'CREATE SCHEMA other; CREATE TABLE t (id int); CREATE TABLE other.t (id int)',
    );
    await owner.run(`ALTER DATABASE ${owner.name} SET work_mem = '9MB'`);
    await encrypt({ ...options, ...stored });
    const source = server.url(`db${++made}`);
    await decrypt({ ...options, schema: 'public', allSchemas: undefined, source, restore: true, create: true });
    expect(await (await Db.connect(source)).value('SHOW work_mem')).toBe('9MB');
  },
);

const hasPostgis = existsSync(`/usr/share/postgresql/${path.basename(path.dirname(bin))}/extension/postgis.control`);

it.skipIf(!hasPostgis)('a plain role restores beside PostGIS, which only a superuser can install', async () => {
  const rehearsal = await ontoPlatform(
    'CREATE EXTENSION postgis',
    `CREATE TABLE places (at geometry(Point, 4326)); INSERT INTO places VALUES ('SRID=4326;POINT(1 2)');
     CREATE INDEX ON places USING gist (at); CREATE VIEW eastings AS SELECT st_x(at) FROM places`,
  );
  expect(rehearsal).toMatchObject({
    problems: [],
    untried: expect.arrayContaining([expect.stringMatching(/^extension postgis/)]),
  });
});

it('--create and --create-roles rebuild a database on a bare server, for an administrator who is no superuser', async () => {
  await admin.run(`CREATE ROLE clerks; CREATE ROLE "Ann" LOGIN NOINHERIT CONNECTION LIMIT 5 PASSWORD 'secret' IN ROLE clerks; CREATE ROLE books;
    ALTER ROLE "Ann" SET search_path = a, "B"; COMMENT ON ROLE clerks IS 'they type'; CREATE ROLE stranger;
    CREATE ROLE _f2_scratch ROLE books`);
  const icu = async () => {
    await admin.run(`CREATE DATABASE db${++made} TEMPLATE template0 LOCALE_PROVIDER icu ICU_LOCALE 'sv' OWNER books`);
    return Db.connect(server.url(`db${made}`));
  };
  const { owner, options, restore } = await scene(
    `SET ROLE books; CREATE TABLE words AS SELECT unnest('{z,ä,A}'::text[]) AS word; GRANT SELECT ON words TO clerks`,
    icu,
  );
  await owner.run(
    `REVOKE TEMP ON DATABASE ${owner.name} FROM PUBLIC; ALTER DATABASE ${owner.name} SET work_mem = '9MB'`,
  );
  await encrypt(options);
  expect((await restore(await emptyDatabase())).warnings).toEqual([
    expect.stringMatching(/ICU_LOCALE 'sv'.*collation/),
  ]);

  const bare = await serve();
  const there = await Db.connect(bare.url());
  await there.run('CREATE ROLE boss LOGIN CREATEDB CREATEROLE');
  const run = (more = {}) =>
    decrypt({ ...options, source: bare.url('rebuilt', 'boss'), restore: true, create: true, strict: true, ...more });
  await expect(run()).rejects.toMatchObject({
    code: 'RESTORE_INCOMPLETE',
    remedy: expect.stringContaining('--create-roles'),
  });
  expect(await there.count(`pg_database WHERE datname = 'rebuilt'`)).toBe(0);
  expect((await verify({ ...options, rehearseOn: bare.url() })).rehearsal).toMatchObject({
    problems: [],
    untried: expect.arrayContaining([expect.stringContaining('role "books" does not exist')]),
  });
  await run({ createRoles: true });
  const STATE = `SELECT concat_ws('|', rolname, rolcanlogin, rolinherit, rolconnlimit, rolconfig, pg_has_role(oid, 'clerks', 'MEMBER'), shobj_description(oid, 'pg_authid'))
      FROM pg_roles WHERE rolname IN ('clerks', 'Ann', 'books')
    UNION ALL SELECT concat_ws('|', datdba::regrole, datacl, setconfig) FROM pg_database d JOIN pg_db_role_setting ON setdatabase = d.oid WHERE datname = current_database()
    UNION ALL SELECT concat(relowner::regrole, has_table_privilege('clerks', oid, 'SELECT')) FROM pg_class WHERE relname = 'words'
    UNION ALL SELECT string_agg(word, '' ORDER BY word) FROM words ORDER BY 1`;
  expect(await (await Db.connect(bare.url('rebuilt'))).column(STATE)).toEqual(await owner.column(STATE));
  expect(
    await there.count(
      `pg_authid WHERE rolname IN ('stranger', '_f2_scratch') OR rolname = 'Ann' AND rolpassword IS NOT NULL`,
    ),
  ).toBe(0);
  expect(await there.value(`SELECT pg_has_role('boss', 'books', 'USAGE')`)).toBe(false);
  await expect(run()).rejects.toMatchObject({ code: 'ALREADY_EXISTS' });
});

it('syncs without pg_dump keep what only it describes, for as long as the source has it', async () => {
  const { owner, options, restore } =
    await scene(`CREATE TEXT SEARCH CONFIGURATION plain (COPY = simple); CREATE TEXT SEARCH CONFIGURATION spare (COPY = simple);
    CREATE TABLE notes (body text, words tsvector GENERATED ALWAYS AS (to_tsvector('plain', body)) STORED); CREATE PUBLICATION feed FOR TABLE notes;
    CREATE FOREIGN DATA WRAPPER idle; CREATE SERVER far FOREIGN DATA WRAPPER idle; CREATE FOREIGN TABLE distant (id int) SERVER far;
    ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO visitor`);
  await encrypt(options);
  vi.stubEnv('PATH', '');
  for (const change of [
    `INSERT INTO notes VALUES ('one')`,
    'DROP TEXT SEARCH CONFIGURATION spare; CREATE INDEX ON notes (body)',
  ]) {
    await owner.run(change);
    expect((await sync(options)).warnings).toEqual([expect.stringMatching(/no pg_dump.*keep the earlier definition/)]);
  }
  const { copy, warnings } = await restore();
  expect([warnings, dump(copy.url)]).toEqual([[], dump(owner.url)]);
  expect(await verify({ ...options, rehearse: true })).toMatchObject({ ok: true });
});

it('a foreign key to a table whose rows were excluded comes back NOT VALID, and does not fail a rehearsal', async () => {
  const { options, restore } =
    await scene(`CREATE TABLE up (id int PRIMARY KEY); CREATE TABLE down (id int REFERENCES up);
    INSERT INTO up VALUES (1); INSERT INTO down VALUES (1); CREATE TABLE hits (day int) PARTITION BY LIST (day); CREATE TABLE old PARTITION OF hits DEFAULT`);
  await encrypt({ ...options, excludeTableData: ['up'] });
  expect((await restore()).warnings).toEqual([expect.stringMatching(/down_id_fkey.*NOT VALID/)]);
  expect((await verify({ ...options, rehearse: true })).rehearsal).toEqual({ ok: true, problems: [] });
  await expect(restore(undefined, { excludeTable: ['old'] })).rejects.toMatchObject({ code: 'INVALID_OPTION' });
});
