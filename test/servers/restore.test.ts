import { execFileSync, spawn } from 'node:child_process';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import path from 'node:path';
import pg from 'pg';
import { afterEach, expect, it, vi } from 'vitest';
import { freePort, unprivileged } from '../../dev/postgres-server.js';
import { encrypt, run, sync } from '../../src/index.js';
import { atEnd, Db, waitFor } from '../support/database.js';
import { EXTRAS, TABLES } from '../support/hard-schemas.js';
import { schemaScene } from '../support/schema-scene.js';
import { scratchFolder } from '../support/world.js';
import { databaseOn, debianBin, dump, serve } from './support.js';

const bin = debianBin();
const server = await serve({ bin });
let made = 0;
const emptyDatabase = () => databaseOn(server, `db${++made}`);
const dumpOf = ({ url }: Db) => dump(url, '-N', 'f2');

const pgDump = `${bin}/pg_dump`;
const scene = (script: string, given = {}) => schemaScene(emptyDatabase, script, { pgDump, ...given });

/** A pg_dump that runs these shell commands before each dump. */
function wrapped(commands: string) {
  const file = path.join(scratchFolder(), 'pg_dump');
  writeFileSync(file, `#!/bin/sh\nif [ "$1" != --version ]; then\n${commands}\nfi\nexec ${pgDump} "$@"\n`, {
    mode: 0o755,
  });
  return file;
}

afterEach(() => vi.unstubAllEnvs());

it('a restored schema has the dump of its source, owners and grants too', async () => {
  const { owner, options, restore } = await scene(`${TABLES}; ${EXTRAS};
    CREATE ROLE keeper; CREATE ROLE deputy; CREATE ROLE reader;
    ALTER TABLE stores OWNER TO keeper; ALTER TYPE mood OWNER TO keeper; ALTER AGGREGATE total(int) OWNER TO keeper;
    GRANT SELECT ON stores TO deputy WITH GRANT OPTION; SET ROLE deputy; GRANT SELECT ON stores TO reader; RESET ROLE;
    GRANT CREATE ON SCHEMA public TO keeper; COMMENT ON SCHEMA public IS 'the shop';
    ALTER DEFAULT PRIVILEGES IN SCHEMA public GRANT SELECT ON TABLES TO reader;
    CREATE FUNCTION rank_of(mood) RETURNS int LANGUAGE sql BEGIN ATOMIC SELECT 1; SELECT 2; END;
    CREATE CAST (mood AS int) WITH FUNCTION rank_of;
    CREATE STATISTICS pairs ON store, born FROM staff;
    CREATE FOREIGN DATA WRAPPER idle; CREATE SERVER far FOREIGN DATA WRAPPER idle; CREATE FOREIGN TABLE distant (id int) SERVER far;
    CREATE PUBLICATION feed FOR TABLE stores;
    CREATE TABLE ddl_log (tag text);
    CREATE FUNCTION log_ddl() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO ddl_log VALUES (tg_tag); END';
    CREATE EVENT TRIGGER log_ddl ON ddl_command_end WHEN TAG IN ('ALTER TABLE', 'COMMENT') EXECUTE FUNCTION log_ddl()`);
  expect((await encrypt(options)).warnings).toEqual([]);
  const { copy, warnings, leftOut } = await restore();
  expect([warnings, leftOut]).toEqual([[], []]);
  expect(dumpOf(copy)).toBe(dumpOf(owner));
  expect(await copy.cells('TABLE a_sizes')).toEqual(await owner.cells('TABLE a_sizes'));
});

const SMALL = `CREATE TABLE people (id serial PRIMARY KEY, name text DEFAULT E'a\\\\b'); INSERT INTO people DEFAULT VALUES;
  CREATE VIEW names AS SELECT name FROM people;`;

const ONLY_DUMPED = 'CREATE TEXT SEARCH CONFIGURATION plain (COPY = simple);';

it('sync finds pg_dump on the PATH, writes nothing while nothing changes, and follows what does', async () => {
  vi.stubEnv('PATH', bin);
  const { owner, provider, options, restore } = await scene(SMALL, { pgDump: undefined, ledger: undefined });
  await owner.run(`ALTER DATABASE ${owner.name} SET standard_conforming_strings = off`);
  const stored = () => provider.column('SELECT run_id FROM f2_encrypted._f2_manifest ORDER BY table_name');
  await encrypt(options);
  const before = await stored();
  await sync(options);
  expect(await stored()).toEqual(before);

  await owner.run(
    `SELECT nextval('people_id_seq'); COMMENT ON VIEW names IS 'all'; CREATE TABLE pets (id int REFERENCES people)`,
  );
  await sync(options);
  await owner.run(`ALTER DATABASE ${owner.name} RESET ALL`);
  expect(dumpOf((await restore()).copy)).toBe(dumpOf(owner));
});

it("the definitions are those of the rows' snapshot", async () => {
  const { owner, options, restore } = await scene(SMALL);
  const before = dumpOf(owner);
  const late = `${bin}/psql -Xq ${owner.url} -c 'CREATE TABLE late (id int); CREATE INDEX ON people (name)'`;
  await encrypt({ ...options, pgDump: wrapped(late) });
  expect(await owner.has('late')).toBe(true);
  expect(dumpOf((await restore()).copy)).toBe(before);
});

it('excluded tables and other schemas stay out, but for the types and functions that the schema needs', async () => {
  const { options, restore } = await scene(`${SMALL};
    CREATE SCHEMA kit; CREATE EXTENSION hstore SCHEMA kit; CREATE TABLE kit.lands (id int PRIMARY KEY); CREATE TYPE kit.spare AS ENUM ();
    CREATE FUNCTION kit.is_fine(kit.hstore) RETURNS boolean LANGUAGE sql AS 'SELECT true';
    CREATE DOMAIN kit.tags AS kit.hstore CHECK (kit.is_fine(VALUE));
    CREATE TABLE "log*" (id serial); CREATE VIEW recent AS TABLE "log*"; COMMENT ON VIEW recent IS 'gone';
    CREATE VIEW grouped AS SELECT p.*, count(l) FROM people p, "log*" l GROUP BY p.id;
    CREATE TABLE logos (tags kit.tags, land int REFERENCES kit.lands); INSERT INTO logos VALUES ('a=>b')`);
  await encrypt({ ...options, excludeTable: ['"log*"'] });
  const { copy, leftOut } = await restore();
  expect(leftOut.map(({ object }) => object)).toEqual([
    'view public.grouped',
    'view public.recent',
    'fk constraint logos_land_fkey on public.logos',
  ]);
  expect(await copy.cells('TABLE logos')).toEqual([['"a"=>"b"', '\\N']]);
  expect(dumpOf(copy)).not.toMatch(/log\*"|grouped|spare|lands/);
});

it('what two schemas share is made once', async () => {
  const { owner, options, restore } = await scene(
    `${SMALL}; CREATE DOMAIN flag AS boolean; CREATE ROLE clerk; ALTER TABLE people OWNER TO clerk;
    CREATE SCHEMA hr; CREATE TABLE hr.jobs (id int DEFAULT nextval('people_id_seq'), open flag)`,
  );
  const hr = { schema: 'hr', targetSchema: 'f2_hr' };
  for (const more of [hr, {}]) await encrypt({ ...options, ...more });
  const { copy } = await restore(undefined, hr);
  expect((await restore(copy)).warnings).toEqual([]);
  expect(dumpOf(copy)).toBe(dumpOf(owner));
});

it('what names a role that is gone is left out, and never opens a table wider', async () => {
  const { owner, options, restore } = await scene(`${SMALL}; CREATE ROLE leaver; ALTER VIEW names OWNER TO leaver;
    GRANT SELECT ON people TO leaver, PUBLIC; CREATE POLICY mine ON people TO leaver USING (true)`);
  await encrypt(options);
  await owner.run('CREATE POLICY never ON people AS RESTRICTIVE TO leaver USING (false)');
  await encrypt({ ...options, targetSchema: 'stricter' });
  await owner.run('DROP OWNED BY leaver; DROP ROLE leaver');

  const { copy, leftOut, warnings } = await restore();
  expect(leftOut.map(({ sql }) => sql?.split(' ')[0])).toEqual(['GRANT', 'ALTER', 'CREATE']);
  expect(warnings.join()).toContain('role "leaver" does not exist');
  expect(await copy.value(`SELECT has_table_privilege('public', 'people', 'SELECT')`)).toBe(true);
  const stricter = await restore(undefined, { targetSchema: 'stricter' });
  expect(await stricter.copy.rows('SELECT policyname, permissive, roles::text, qual FROM pg_policies')).toEqual([
    { policyname: 'never', permissive: 'RESTRICTIVE', roles: '{public}', qual: 'false' },
  ]);
  expect(stricter.leftOut.at(-1)!.sql).toMatch(/^DROP POLICY never ON public.people;\nCREATE POLICY never/);
});

it('a pg_dump that does not work is an error if it was asked for, and otherwise a warning', async () => {
  const { provider, options } = await scene(SMALL + ONLY_DUMPED);
  const tooOld = path.join(scratchFolder(), 'pg_dump');
  writeFileSync(tooOld, '#!/bin/sh\necho "pg_dump (PostgreSQL) 12.1"', { mode: 0o755 });
  const broken = wrapped('echo "pg_dump: error: no luck" >&2; exit 1');
  const reasons = {
    [`${tooOld}.absent`]: 'ENOENT',
    [tooOld]: 'version 12',
    [broken]: 'no luck',
    [wrapped('exit 0')]: 'not complete',
  };
  for (const [program, reason] of Object.entries(reasons)) {
    const failure = { code: 'PG_DUMP_FAILED', exitCode: 2, problem: expect.stringContaining(reason) };
    await expect(encrypt({ ...options, pgDump: program })).rejects.toMatchObject(failure);
  }
  expect(await provider.has('f2_encrypted.people')).toBe(false);
  vi.stubEnv('PATH', [tooOld, broken].map((program) => path.dirname(program)).join(':'));
  expect((await encrypt({ ...options, pgDump: undefined })).warnings).toEqual([
    expect.stringMatching(/no luck.*configuration public.plain/),
  ]);
});

it("pg_dump gets a string's or a pool's password, but not on its command line, and never the key", async () => {
  const { owner, options, keyFile, folder } = await scene(`${SMALL}; CREATE ROLE dumper LOGIN SUPERUSER`);
  const source = Object.assign(new URL(owner.url), { username: 'dumper', password: 'open-sesame' }).href;
  const pool = new pg.Pool({ connectionString: source });
  vi.stubEnv('F2_KEY', readFileSync(keyFile, 'utf8'));
  const seen = path.join(folder, 'seen');
  const spy = wrapped(`echo "$PGPASSWORD:$F2_KEY:$*" > ${seen}`);
  for (const database of [source, pool]) {
    expect((await encrypt({ ...options, source: database, pgDump: spy })).warnings).toEqual([]);
    expect(readFileSync(seen, 'utf8')).toMatch(/^open-sesame::(?!.*sesame).*user='dumper'/);
  }
  await pool.end();
});

it('gives way when pg_dump queues behind a change that waits for the run, and begins again', async () => {
  // Printing such a body locks its table.
  const { owner, options, folder, restore } = await scene(
    `${SMALL} CREATE FUNCTION heads() RETURNS bigint RETURN (SELECT count(*) FROM people)`,
  );
  const [started, queued] = ['started', 'queued'].map((name) => path.join(folder, name));
  const slow = wrapped(`touch ${started}; until [ -e ${queued} ]; do sleep 0.05; done`);
  const run = encrypt({ ...options, pgDump: slow, lockTimeout: 0 });
  await waitFor(() => existsSync(started));
  const change = (await Db.connect(owner.url)).run('ALTER TABLE people ADD age int');
  await waitFor(() => owner.count('pg_locks WHERE NOT granted'));
  writeFileSync(queued, '');
  await Promise.all([run, change]);
  expect(dumpOf((await restore()).copy)).toBe(dumpOf(owner));
});

it('a standby is a source, in a snapshot that `run` shares', async () => {
  const { owner, options, restore } = await scene(SMALL);
  const standby = await serve({
    bin,
    create: (data) =>
      execFileSync(`${bin}/pg_basebackup`, ['-d', server.url(), '-D', data, '-R', '-c', 'fast', '--no-sync'], {
        ...unprivileged,
        cwd: '/',
      }),
  });
  const { tables } = await run({ config: { tables: [{ ...options, source: standby.url(owner.name) }] } });
  expect(tables).toMatchObject([{ ok: true }]);
  expect(dumpOf((await restore()).copy)).toBe(dumpOf(owner));
});

it('a LATIN1 schema with an awkward name and the rarer kinds of object has the same dump', async () => {
  let count = 0;
  const latin = async () => {
    const name = `latin${++count}`;
    await (
      await Db.connect(server.url())
    ).run(`CREATE DATABASE ${name} TEMPLATE template0 ENCODING 'LATIN1' LOCALE 'C'`);
    return Db.connect(server.url(name));
  };
  const schema = '"Café *.\'x"';
  const script = `SET client_encoding = 'UTF8'; CREATE EXTENSION pg_trgm; CREATE SCHEMA ${schema}; SET search_path = ${schema}, public;
    CREATE TEXT SEARCH CONFIGURATION plain (COPY = simple);
    CREATE FUNCTION near(int, int) RETURNS boolean IMMUTABLE LANGUAGE sql AS 'SELECT abs($1 - $2) < 2';
    CREATE FUNCTION close_by(int) RETURNS boolean IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN near($1, 1); END';
    CREATE OPERATOR ~~~ (leftarg = int, rightarg = int, function = near);
    CREATE TYPE pair AS (a int, b int); CREATE TABLE pairs OF pair (CHECK (a ~~~ b)); INSERT INTO pairs VALUES (1, 2);
    CREATE TABLE "thés" (id serial, nom text DEFAULT 'thé', made pairs, words tsvector GENERATED ALWAYS AS (to_tsvector('plain', nom)) STORED);
    CREATE TABLE "two\nlines" (CHECK (id > 5)) INHERITS ("thés");
    CREATE RULE route AS ON INSERT TO "thés" WHERE NEW.id > 5 DO INSTEAD INSERT INTO "two\nlines" (id) VALUES (NEW.id);
    INSERT INTO "thés" (id, made) VALUES (1, (3, 4)), (9, NULL);
    CREATE INDEX ON "thés" USING gin (nom gin_trgm_ops); COMMENT ON TABLE "thés" IS 'été';
    CREATE TABLE lone (id int GENERATED BY DEFAULT AS IDENTITY, EXCLUDE (id WITH =)); ALTER TABLE lone REPLICA IDENTITY FULL;
    CREATE MATERIALIZED VIEW nearby AS SELECT close_by(id) FROM "thés"`;
  const { owner, options, restore } = await schemaScene(latin, script, { pgDump, schema });
  await encrypt(options);
  const { copy, warnings } = await restore();
  expect(warnings).toEqual([]);
  expect(dump(copy.url, '-E', 'UTF8')).toBe(dump(owner.url, '-E', 'UTF8'));
});

it('a tablespace is kept if it exists', async () => {
  const admin = await Db.connect(`${server.url()}?options=-callow_in_place_tablespaces%3Don`);
  await admin.run(`CREATE TABLESPACE "Cold" LOCATION ''`);
  const { owner, options, restore } = await scene(`CREATE TABLE old (id int PRIMARY KEY) TABLESPACE "Cold"; ${SMALL}`);
  await encrypt(options);
  expect(dumpOf((await restore()).copy)).toBe(dumpOf(owner));
  await admin.run('ALTER TABLESPACE "Cold" RENAME TO colder');
  expect((await restore()).warnings).toEqual([expect.stringContaining('cannot be "Cold"')]);
});

it('behind a pooler, pg_dump runs only if it is asked for', async () => {
  vi.stubEnv('PATH', `${process.env.PATH}:/usr/sbin`);
  const { owner, options, restore } = await scene(SMALL + ONLY_DUMPED);
  const [port, config] = [await freePort(), path.join(server.directory, 'pooler.ini')];
  const settings = `listen_addr=127.0.0.1\nlisten_port=${port}\nunix_socket_dir=\nauth_type=any\npool_mode=transaction`;
  writeFileSync(config, `[databases]\n*=host=127.0.0.1 port=${server.port} user=postgres\n[pgbouncer]\n${settings}\n`);
  const pooler = spawn('pgbouncer', [config], { ...unprivileged, stdio: 'ignore' });
  atEnd(() => pooler.kill('SIGKILL'));
  const source = `postgres://postgres@127.0.0.1:${port}/${owner.name}`;
  await waitFor(() => Db.connect(source).catch(() => undefined));

  expect((await encrypt({ ...options, source, pgDump: undefined })).warnings).toEqual([
    expect.stringContaining('pooler'),
  ]);
  expect((await encrypt({ ...options, source })).warnings).toEqual([]);
  expect(dumpOf((await restore()).copy)).toBe(dumpOf(owner));
});

it('warns as it stores an heir without its parent, and restores it by itself', async () => {
  const { options, restore } = await scene(
    'CREATE TABLE base (id int); CREATE TABLE heir () INHERITS (base); INSERT INTO heir VALUES (7)',
  );
  const { warnings } = await encrypt({ ...options, excludeTable: ['base'] });
  expect(warnings).toEqual([expect.stringContaining('unless it is there: table public.base')]);
  const { copy, leftOut } = await restore();
  expect(await copy.rows('TABLE heir')).toEqual([{ id: 7 }]);
  expect(leftOut).toMatchObject([{ sql: 'ALTER TABLE public.heir INHERIT public.base' }]);
});

it("pg_dump logs in over TLS as a string or a pool does, and checks the server's certificate", async () => {
  const [key, certificate] = ['server.key', 'server.crt'].map((name) => path.join(scratchFolder(), name));
  const request = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost'.split(' ');
  execFileSync('openssl', [...request, '-keyout', key, '-out', certificate], { stdio: 'ignore' });
  const ca = readFileSync(certificate);
  const rules = 'local all all trust\nhost all postgres 127.0.0.1/32 trust\nhostssl all app 127.0.0.1/32 scram-sha-256';
  const files = { 'server.key': readFileSync(key), 'server.crt': ca, 'pg_hba.conf': rules };
  const secure = await serve({ bin, settings: { ssl: 'on' }, files });
  const script = `${SMALL}; CREATE ROLE app LOGIN SUPERUSER PASSWORD 'p@ss w:rd'`;
  const { owner, options, folder } = await schemaScene(() => databaseOn(secure, `db${++made}`), script);

  const text = `host=localhost port=${secure.port} dbname=${owner.name} user=app password='p@ss w:rd' sslmode=verify-full sslrootcert=${certificate}`;
  const login = { host: 'localhost', port: secure.port, database: owner.name, user: 'app' };
  const pool = new pg.Pool({ ...login, password: () => 'p@ss w:rd', ssl: { ca } });
  const seen = path.join(folder, 'seen');
  for (const source of [text, pool]) {
    await encrypt({ ...options, source, pgDump: wrapped(`echo "$*" > ${seen}`) });
    expect(readFileSync(seen, 'utf8')).toContain("sslmode='verify-full'");
  }
  await pool.end();
});

it("an heir's check stays valid where its parent's is not", async () => {
  const { owner, options, restore } = await scene(`
    CREATE TABLE a_parent (n int); CREATE TABLE b_heir () INHERITS (a_parent); INSERT INTO a_parent VALUES (0); INSERT INTO b_heir VALUES (1);
    ALTER TABLE b_heir ADD CONSTRAINT positive CHECK (n > 0); ALTER TABLE a_parent ADD CONSTRAINT positive CHECK (n > 0) NOT VALID`);
  await encrypt(options);
  const { copy, warnings } = await restore();
  expect(warnings).toEqual([]);
  expect(dumpOf(copy)).toBe(dumpOf(owner));
});
