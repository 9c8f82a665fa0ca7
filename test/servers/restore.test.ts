import { execFileSync } from 'node:child_process';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import path from 'node:path';
import pg from 'pg';
import { afterEach, expect, it, vi } from 'vitest';
import { unprivileged } from '../../dev/postgres-server.js';
import { encrypt, run, sync } from '../../src/index.js';
import { Db, waitFor } from '../support/database.js';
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
    'view recent',
    'rule grouped _RETURN',
    'fk constraint logos logos_land_fkey',
    'view grouped',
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

it('what names a role that is gone is left out, unless that would open a table wider', async () => {
  const { owner, options, restore } = await scene(`${SMALL}; CREATE ROLE leaver; ALTER VIEW names OWNER TO leaver;
    GRANT SELECT ON people TO leaver, PUBLIC; CREATE POLICY mine ON people TO leaver USING (true)`);
  await encrypt(options);
  await owner.run('CREATE POLICY never ON people AS RESTRICTIVE TO leaver USING (false)');
  await encrypt({ ...options, targetSchema: 'stricter' });
  await owner.run('DROP OWNED BY leaver; DROP ROLE leaver');

  const { copy, leftOut, warnings } = await restore();
  expect(leftOut.map(({ sql }) => sql?.split(' ')[0])).toEqual(['CREATE', 'GRANT', 'ALTER']);
  expect(warnings.join()).toContain('role "leaver" does not exist');
  expect(await copy.value(`SELECT has_table_privilege('public', 'people', 'SELECT')`)).toBe(true);
  await expect(restore(undefined, { targetSchema: 'stricter' })).rejects.toMatchObject({ code: 'CANNOT_RESTORE' });
});

it('a pg_dump that does not work is an error if it was asked for, and otherwise a warning', async () => {
  const { provider, options } = await scene(SMALL);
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
    expect.stringMatching(/no luck.*view public.names/),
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

it('gives way when pg_dump queues behind a change that waits for the run', async () => {
  const { owner, options, folder } = await scene(SMALL);
  const [started, queued] = ['started', 'queued'].map((name) => path.join(folder, name));
  const slow = wrapped(`touch ${started}; until [ -e ${queued} ]; do sleep 0.05; done`);
  const failure = encrypt({ ...options, pgDump: slow, lockTimeout: 0 }).catch((error: unknown) => error);
  await waitFor(() => existsSync(started));
  const change = (await Db.connect(owner.url)).run('ALTER TABLE people ADD age int');
  await waitFor(() => owner.count('pg_locks WHERE NOT granted'));
  writeFileSync(queued, '');
  expect(await failure).toMatchObject({ code: 'TABLE_CHANGED', transient: true });
  await change;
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
