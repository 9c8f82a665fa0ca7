import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import path from 'node:path';
import { expect, it } from 'vitest';
import { run } from '../../src/api/agent/run.js';
import { status } from '../../src/api/agent/status.js';
import { decrypt } from '../../src/api/commands/decrypt.js';
import { encrypt } from '../../src/api/commands/encrypt.js';
import { verify } from '../../src/api/commands/verify.js';
import { startCli } from '../support/cli.js';
import { Db, waitFor } from '../support/database.js';
import { startProxy } from '../support/proxy.js';
import { schemaScene } from '../support/schema-scene.js';
import { refusal } from '../support/world.js';
import { databaseOn, serve } from './support.js';

// A server of its own, since these tests count its databases and give it an extension.
const server = await serve({ settings: { max_connections: '50', max_locks_per_transaction: '10' } });
const admin = await Db.connect(server.url());
let made = 0;
const scene = (script: string) =>
  schemaScene(() => databaseOn(server, `db${++made}`), script, {
    schema: undefined,
    allSchemas: true,
    ledger: undefined,
  });
const scratches = () => admin.column(`SELECT datname FROM pg_database WHERE datname ~ '^_f2'`);
const RATE = (rate: number) =>
  `CREATE OR REPLACE FUNCTION tax(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT $1 * ${rate}'`;
const SHOP = `${RATE(2)}; CREATE TABLE prices (net int, kind varchar(9) CHECK (kind IN ('a', 'b')), tax int GENERATED ALWAYS AS (tax(net)) STORED); INSERT INTO prices VALUES (3, 'a')`;

it('a rehearsal passes, or says how the restore differs, and status shows when one last passed', async () => {
  const { owner, options } = await scene(SHOP);
  await encrypt(options);
  expect(await verify({ ...options, rehearse: true })).toMatchObject({
    ok: true,
    rehearsal: { problems: [] },
    warnings: [],
  });
  await owner.run(RATE(5));
  expect(await verify(options)).toMatchObject({
    ok: false,
    definitions: { changed: [expect.stringContaining('tax')] },
  });
  const { ok, tables } = await run({ config: { tables: [{ ...options, rehearse: true }] } });
  expect([ok, tables.at(-1)]).toMatchObject([
    false,
    { error: { code: 'REHEARSAL_FAILED', exitCode: 1, message: expect.stringContaining('"tax" of public.prices') } },
  ]);
  expect((await status(options)).rehearsals).toMatchObject([
    { schemas: null, passed: false, passedAgeSeconds: expect.any(Number) },
  ]);
  expect(await scratches()).toEqual([]);
});

it('what PostgreSQL rewords on reloading is no difference', async () => {
  const { options } = await scene(`CREATE TABLE days (day date);
    CREATE VIEW years AS SELECT extract('YEAR' FROM day), (SELECT -1) AS less FROM days
    WHERE EXISTS (SELECT 'x', NULL FROM days) AND day IN (SELECT day FROM days UNION SELECT NULL)`);
  await encrypt(options);
  expect((await verify({ ...options, rehearse: true })).rehearsal).toEqual({ ok: true, problems: [] });
});

it("a killed rehearsal's database is removed by the next, and a live one's is not", async () => {
  const { options, flags, provider } = await scene(SHOP);
  await encrypt(options);
  const proxy = await startProxy(server.url('postgres'));
  const held = new Promise((resolve) =>
    proxy.set({ after: /COPY "public"."prices"/, action: () => new Promise(() => resolve(true)) }),
  );
  const { child, ended } = startCli(['verify', '--all-schemas', '--rehearse-on', proxy.url, ...flags]);
  await held;
  const [first] = await scratches();
  expect(await admin.value(`SELECT has_database_privilege('public', $1, 'CONNECT')`, [first])).toBe(false);
  await verify({ ...options, rehearse: true });
  expect(await scratches()).toEqual([first]);
  child.kill('SIGKILL');
  await ended;
  await waitFor(async () => (await provider.count(`pg_locks WHERE locktype = 'advisory'`)) === 0);
  await verify({ ...options, rehearse: true });
  expect(await scratches()).toEqual([]);
});

it('a role that may not make a database is told of --rehearse-on', async () => {
  const { options } = await scene(`${SHOP}; CREATE ROLE clerk LOGIN`);
  await encrypt(options);
  await expect(verify({ ...options, rehearseOn: server.url('postgres', 'clerk') })).rejects.toMatchObject(
    refusal('CANNOT_REHEARSE', /CREATEDB/),
  );
});

it("the user's rows in an extension's table come back, beside the extension's own", async () => {
  const folder = path.dirname(
    execFileSync('find', [`${server.directory}/install`, '-name', 'plpgsql.control'], { encoding: 'utf8' }).trim(),
  );
  writeFileSync(`${folder}/units.control`, `default_version = '1'`);
  writeFileSync(
    `${folder}/units--1.sql`,
    `CREATE TABLE units (id serial PRIMARY KEY, name text, is_standard boolean); INSERT INTO units (name, is_standard) VALUES ('metre', true);
     SELECT pg_extension_config_dump('units', 'WHERE NOT is_standard'); SELECT pg_extension_config_dump('units_id_seq', '')`,
  );
  const { owner, options, restore } =
    await scene(`CREATE EXTENSION units; INSERT INTO units (name, is_standard) VALUES ('furlong', false);
    CREATE TABLE lengths (unit int REFERENCES units); INSERT INTO lengths VALUES (1), (2)`);
  expect((await encrypt({ ...options, allSchemas: false, schema: 'public', targetSchema: 'one' })).warnings).toEqual([
    expect.stringContaining('the rows of public.units'),
  ]);
  await encrypt(options);
  const { copy, warnings } = await restore();
  expect([await copy.rows('TABLE units'), await copy.value(`SELECT nextval('units_id_seq')`), warnings]).toEqual([
    await owner.rows('TABLE units'),
    '3',
    [],
  ]);
  expect(await verify({ ...options, rehearse: true })).toMatchObject({ ok: true });
});

it('more tables than the server has lock slots for are refused before any work', async () => {
  const { owner, options } = await scene('SELECT');
  for (let n = 0; n < 220; n++) await owner.run(`CREATE TABLE t${n} (id serial PRIMARY KEY, note text)`);
  const expected = refusal('TOO_MANY_LOCKS', /takes about .* max_locks_per_transaction is 10 .* Set it to \d+/);
  await expect(encrypt({ ...options, target: undefined, inPlace: true })).rejects.toMatchObject(expected);
  const roomy = await databaseOn(await serve(), 'roomy');
  await encrypt({ ...options, target: roomy.url });
  const empty = await databaseOn(server, 'empty');
  await expect(decrypt({ ...options, source: empty.url, target: roomy.url, restore: true })).rejects.toMatchObject(
    expected,
  );
});
