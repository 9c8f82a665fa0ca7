import { execFile, execFileSync } from 'node:child_process';
import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import path from 'node:path';
import { promisify } from 'node:util';
import { describe, expect, it } from 'vitest';
import { encrypt } from '../../src/api/commands/encrypt.js';
import { query } from '../../src/api/commands/query.js';
import { startCli } from '../support/cli.js';
import { Db, waitFor } from '../support/database.js';
import { heard, PASSWORD, startServing, urlAt } from '../support/serving.js';
import { refusal } from '../support/world.js';
import { databaseOn, debianBin, serve, worldOn } from './support.js';

const [home, remote, third] = [
  await serve({ bin: debianBin() }),
  await serve({ bin: debianBin() }),
  await serve({ bin: debianBin() }),
];
const { owner, common, flags, folder } = await worldOn(home, remote);
await owner.run(`
  CREATE TABLE notes (id serial PRIMARY KEY, word text, system_user text);
  INSERT INTO notes SELECT n, 'Hush' || 'hush' || n % 5, 'ann' FROM generate_series(1, 2000) AS n;
  CREATE TABLE marks (note int REFERENCES notes, mark numeric DEFAULT 1 CHECK (mark > 0)); INSERT INTO marks VALUES (7);
  CREATE MATERIALIZED VIEW words AS SELECT DISTINCT word FROM notes;
  CREATE EXTENSION dblink; CREATE EXTENSION file_fdw; CREATE SERVER files FOREIGN DATA WRAPPER file_fdw;
  CREATE SCHEMA outside; SET search_path = outside;
  CREATE FOREIGN TABLE file (line text) SERVER files OPTIONS (filename 'PG_VERSION'); CREATE VIEW by_table AS TABLE file;
  CREATE TABLE lines (line text); CREATE FOREIGN TABLE heir () INHERITS (lines) SERVER files OPTIONS (filename 'PG_VERSION');
  CREATE VIEW by_call AS SELECT pg_read_file('PG_VERSION'); CREATE VIEW passwords AS SELECT rolpassword FROM pg_authid;
  CREATE FUNCTION definer() RETURNS text SECURITY DEFINER LANGUAGE sql AS $$ SELECT pg_read_file('PG_VERSION') $$;
  CREATE FUNCTION renamed(text) RETURNS text IMMUTABLE STRICT LANGUAGE internal AS 'pg_read_file_all';
  CREATE AGGREGATE finally(text) (sfunc = textcat, stype = text, finalfunc = pg_read_file);
  CREATE FUNCTION run(t text) RETURNS int SECURITY DEFINER LANGUAGE plpgsql AS 'BEGIN EXECUTE t; RETURN 1; END';
  RESET search_path; GRANT ALL ON ALL TABLES IN SCHEMA public, outside TO PUBLIC; GRANT ALL ON SCHEMA public, outside TO PUBLIC;
  GRANT ALL ON SEQUENCE notes_id_seq TO PUBLIC`);
await encrypt({ ...common, allSchemas: true, indexKeys: true });
await owner.run('CREATE TABLE live (secret text); GRANT ALL ON live TO PUBLIC');

async function psql(url: string, command: string) {
  return (await promisify(execFile)(`${debianBin()}/psql`, ['-X', '--csv', url, '-c', command])).stdout;
}

const leftovers = (db: Db) =>
  db.column(
    `SELECT datname FROM pg_database WHERE datname ~ '^_f2' UNION ALL SELECT rolname FROM pg_roles WHERE rolname ~ '^_f2'`,
  );

describe('on the live server', () => {
  it('psql and postgres_fdw see the source', async () => {
    const { url, port, close } = await startServing(common);
    for (const command of ['\\dt public.[mn]*', '\\d marks', '\\d notes', 'SELECT system_user FROM notes WHERE id = 3'])
      expect(await psql(url, command)).toBe(await psql(owner.url, command));
    const reader = await databaseOn(remote, 'reader');
    await reader.run(`
      CREATE EXTENSION postgres_fdw; CREATE SERVER stored FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '127.0.0.1', port '${port}');
      CREATE USER MAPPING FOR CURRENT_USER SERVER stored OPTIONS (password '${PASSWORD}'); IMPORT FOREIGN SCHEMA public FROM SERVER stored INTO public`);
    const join = 'SELECT * FROM marks JOIN notes ON id = note';
    expect(await reader.rows(join)).toEqual(await owner.rows(join));
    await close();
    expect(await leftovers(owner)).toEqual([]);
  });

  it('a client can read the stored tables and do nothing else', async () => {
    const { connect, close } = await startServing(common);
    const unlocked = (statement: string) => `SELECT outside.run($$ RESET transaction_read_only; ${statement} $$)`;
    const changeRole = unlocked(`ALTER ROLE CURRENT_USER SET application_name = 'changed'`);
    const denied = '42501';
    // PostgreSQL 16 and later refuse the RESET itself.
    const written = '25006|0A000';
    for (const [statement, states] of Object.entries({
      'DELETE FROM notes': written,
      'WITH gone AS (DELETE FROM notes RETURNING 1) TABLE gone': denied,
      'BEGIN READ WRITE; SELECT 1 INTO made': written,
      'BEGIN; PREPARE TRANSACTION $$kept$$': written,
      'DO $$ BEGIN END $$': written,
      'NOTIFY others': written,
      [`ALTER ROLE CURRENT_USER PASSWORD 'mine'`]: written,
      [changeRole]: written,
      [`BEGIN; ${changeRole}; COMMIT`]: written,
      [`DECLARE late CURSOR WITH HOLD FOR ${changeRole}`]: written,
      [String.raw`SET standard_conforming_strings = off; SELECT 'a\', '; COMMIT; --'`]: '0A000',
      [unlocked('DELETE FROM notes')]: `${denied}|0A000`,
      [unlocked('CREATE TEMP TABLE made ()')]: `${denied}|0A000`,
      'TABLE live': '42P01',
      ...Object.fromEntries(['file', 'lines'].map((name) => [`TABLE outside.${name}`, '55000'])),
      'SET ROLE postgres': denied,
      [`SELECT set_config('session_authorization', 'postgres', false)`]: denied,
      [`COPY notes TO PROGRAM 'true'`]: denied,
      [`SELECT nextval('notes_id_seq')`]: denied,
      'SELECT lo_create(0)': denied,
      [`SELECT lo_import('PG_VERSION')`]: denied,
      'SELECT pg_terminate_backend(pg_backend_pid())': denied,
      [`SELECT dblink_exec('${owner.url}', 'DELETE FROM live')`]: denied,
      ...Object.fromEntries(
        ['by_table', 'by_call', 'passwords', 'definer()', `renamed('PG_VERSION')`].map((name) => [
          `SELECT * FROM outside.${name}`,
          denied,
        ]),
      ),
      [`SELECT outside.finally('PG_VERSION')`]: denied,
    })) {
      const db = await connect();
      expect(await heard(db, statement), statement).toMatch(new RegExp(`^(${states})`));
      await db.client.end();
    }
    const db = await connect();
    await db.run('BEGIN');
    await heard(db, changeRole);
    await heard(db, { name: 'by the extended protocol', text: 'COMMIT' });
    expect(await owner.count(`pg_db_role_setting WHERE setconfig::text ~ 'changed'`)).toBe(0);
    expect(await db.count('notes')).toBe(2000);
    await close();
  });

  it('with a certificate, every client must use TLS', async () => {
    const [tlsCert, tlsKey] = [path.join(folder, 'server.crt'), path.join(folder, 'server.key')];
    const key = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes', '-keyout', tlsKey];
    execFileSync('openssl', ['req', '-x509', ...key, '-out', tlsCert, '-subj', '/CN=127.0.0.1'], { stdio: 'ignore' });
    const { url, close } = await startServing({ ...common, tlsCert, tlsKey });
    expect(await psql(`${url}?sslmode=verify-full&sslrootcert=${tlsCert}`, 'TABLE marks')).toBe('note,mark\n7,1\n');
    await expect(psql(`${url}?sslmode=disable`, 'TABLE marks')).rejects.toThrow(/only connections with TLS/);
    await close();
  });

  it.each(['SIGTERM', 'SIGKILL'] as const)('%s leaves nothing behind', async (signal) => {
    const { child, output, ended } = startCli(['serve', '--listen', '0', '--json', ...flags], {
      env: { F2_SERVE_PASSWORD: PASSWORD },
    });
    const { port } = JSON.parse(await waitFor(() => output.stdout));
    const db = await Db.connect(urlAt(port));
    await db.run('BEGIN; TABLE notes');
    expect(await leftovers(owner)).toHaveLength(2);
    child.kill(signal);
    expect((await ended).status).toBe(signal === 'SIGTERM' ? 0 : null);
    await waitFor(async () => (await leftovers(owner)).length === 0);
  });

  it('a role that is no superuser needs CREATEDB and CREATEROLE', async () => {
    await owner.run('CREATE ROLE clerk LOGIN');
    const options = { ...common, source: home.url('postgres', 'clerk') };
    await expect(startServing(options)).rejects.toMatchObject(refusal('CANNOT_SERVE', /CREATEDB and CREATEROLE/));
    await owner.run('ALTER ROLE clerk CREATEDB CREATEROLE');
    const { connect, close } = await startServing(options);
    const db = await connect();
    expect(await db.count('marks JOIN notes ON id = note')).toBe(1);
    expect(await heard(db, `SELECT set_config('transaction_read_only', NULL, true), lo_create(0)`)).toMatch(
      /^(25006|0A000)/,
    );
    await close();
    expect(await leftovers(owner)).toEqual([]);
  });
});

it('no plaintext stays in the files of the server that evaluates', async () => {
  const options = { ...common, source: third.url() };
  const admin = await Db.connect(third.url());
  const { connect, close } = await startServing(options);
  const db = await connect();
  expect([await db.count('words'), await heard(db, 'SELECT word::int FROM notes')]).toEqual([
    5,
    expect.stringMatching(/^22P02/),
  ]);
  await (await Db.connect(third.url((await leftovers(admin))[0]))).run('ANALYZE notes');
  await close();
  for (const sql of [
    'SELECT count(DISTINCT word) FROM notes',
    'SELECT count(DISTINCT word), min(tableoid::regclass::text) FROM notes',
  ])
    expect((await query({ ...options, sql })).rows[0]![0]).toBe('5');
  await admin.run('CHECKPOINT');
  const files = readdirSync(third.directory, { recursive: true, encoding: 'utf8' }).map((file) =>
    path.join(third.directory, file),
  );
  const holdsPlaintext = (file: string) =>
    statSync(file, { throwIfNoEntry: false })?.isFile() && readFileSync(file).includes('Hushhush');
  expect(files.filter(holdsPlaintext)).toEqual([]);
});

it("clients go by TCP where the owner's socket would not let their role in", async () => {
  const admin = await Db.connect(third.url());
  writeFileSync(
    `${third.directory}/data/pg_hba.conf`,
    'local all postgres trust\nhost all all 127.0.0.1/32 scram-sha-256\n',
  );
  const reloaded = await admin.value('SELECT now()::text, pg_reload_conf()');
  await waitFor(() => admin.value('SELECT pg_conf_load_time() >= $1', [reloaded]));
  const { connect, close } = await startServing({
    ...common,
    source: `host=${third.directory} port=${third.port} user=postgres`,
  });
  expect(await (await connect()).count('marks')).toBe(1);
  await close();
});

it('a client outlives a crash of either database', async () => {
  const { connect, close } = await startServing(common);
  const db = await connect();
  for (const server of [home, remote]) {
    await db.run(`SET TimeZone = 'Asia/Tokyo'; SELECT FROM notes WHERE id = 1`);
    const starts = () => readFileSync(`${server.directory}/log`, 'utf8').split('ready to accept connections').length;
    const before = starts();
    // The server then ends all its processes, empties unlogged tables, and starts again.
    process.kill(Number(await (await Db.connect(server.url())).value('SELECT pg_backend_pid()')), 'SIGKILL');
    await waitFor(() => starts() > before);
    expect([await db.count('notes WHERE id < 3 AND id > 0'), await db.value('SHOW TimeZone')]).toEqual([
      2,
      'Asia/Tokyo',
    ]);
  }
  expect(await db.count('notes')).toBe(2000);
  await close();
  expect(await leftovers(await Db.connect(home.url()))).toEqual([]);
});
