import { readFileSync } from 'node:fs';
import { describe, expect, it } from 'vitest';
import { decrypt, encrypt, install, prune, status, sync, verify } from '../../../src/index.js';
import { latestVersion } from '../../../src/db/ledger/scripts.js';
import { createDatabase, createRole, Db } from '../../support/database.js';
import { readStoredRows } from '../../support/promises.js';
import { startProxy } from '../../support/proxy.js';
import { createWorld, peopleSql } from '../../support/world.js';

const world = await createWorld();
const { owner, provider, on, keyFile } = world;
const read = (file: string) => readFileSync(new URL(`../../../${file}`, import.meta.url), 'utf8');
await owner.run(
  `${peopleSql('people')}; ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO PUBLIC; ALTER DEFAULT PRIVILEGES GRANT ALL ON SCHEMAS TO PUBLIC`,
);

it('several agents can make their first runs at once', async () => {
  const names = ['a', 'b', 'c', 'd'];
  await Promise.all(names.map((as) => encrypt({ ...on('people'), as })));
  expect(await owner.column(`SELECT target_table FROM f2.runs WHERE is_current ORDER BY 1`)).toEqual(names);
});

it('it lists exactly the added rows, each with the set that it serves', async () => {
  const columns = ['id', 'zip', 'city', 'name', 'country'];
  const { runId, added, mas, rows } = await encrypt({
    ...on('people'),
    maxOverhead: 'none',
    where: `name <> 'secret literal'`,
  });
  const stored = await readStoredRows(world, 'people', columns);
  const records = await owner.rows(
    'SELECT row_id::int, reason, attribute_set, group_id FROM f2.added_records WHERE run_id = $1 ORDER BY 1',
    [runId],
  );
  expect(records.map(({ row_id }) => row_id)).toEqual(stored.flatMap(({ id, plain }) => (plain ? [] : [id])));
  for (const { row_id, attribute_set, reason, group_id } of records) {
    const repeats = columns.filter(
      (_, column) => stored.filter(({ cipher }) => cipher[column] === stored[row_id - 1].cipher[column]).length > 1,
    );
    expect(repeats).toEqual(attribute_set ?? ['country']);
    expect(group_id !== null).toBe(['group', 'scale', 'conflict'].includes(reason));
  }
  expect(
    await owner.rows(
      `SELECT group_rows::int AS group, scale_rows::int AS scale, conflict_rows::int AS conflict,
    false_positive_rows::int AS "falsePositive", filler_rows::int AS filler FROM f2.overhead WHERE run_id = $1`,
      [runId],
    ),
  ).toEqual([added]);
  expect(
    await owner.column(
      `SELECT column_names FROM f2.attribute_sets WHERE run_id = $1 AND kind = 'mas' ORDER BY set_id`,
      [runId],
    ),
  ).toEqual(mas);
  expect(await owner.rows('SELECT * FROM f2.runs WHERE run_id = $1', [runId])).toMatchObject([
    {
      command: 'encrypt',
      outcome: 'succeeded',
      source_table: 'people',
      target_schema: 'f2_encrypted',
      added_rows: String(rows.added),
      settings: { alpha: 0.2, filtered: true },
      step_seconds: { write: expect.any(Number) },
      database_user: owner.client.user,
    },
  ]);
});

it('a failed run is recorded with its code, even if it never reached the provider', async () => {
  await expect(encrypt({ ...on('people'), target: 'postgres://127.0.0.1:1/closed' })).rejects.toMatchObject({
    exitCode: 4,
  });
  expect((await status(on('people'))).tables).toContainEqual(
    expect.objectContaining({
      target: 'f2_encrypted.people',
      outcome: 'failed',
      errorCode: 'CONNECTION_FAILED',
      successAgeSeconds: expect.any(Number),
    }),
  );
});

it('it holds no value and no key, is not at the provider, and is closed to others', async () => {
  const tables = await owner.column(
    `SELECT oid::regclass::text FROM pg_class WHERE relnamespace = 'f2'::regnamespace AND relkind = 'r'`,
  );
  let everything = '';
  for (const table of tables) everything += JSON.stringify(await owner.cells(`TABLE ${table}`));
  expect(everything).toContain('people');
  expect(everything).not.toMatch(new RegExp(`secret|city \\d|${readFileSync(keyFile, 'utf8').trim().slice(-40)}`));
  expect(await provider.value(`SELECT to_regnamespace('f2')`)).toBeNull();

  const role = await createRole('stranger');
  const stranger = await Db.connect(owner.as(role));
  await expect(stranger.rows('TABLE f2.runs')).rejects.toThrow(/permission denied/);
  await owner.run(`GRANT USAGE ON SCHEMA f2 TO ${role}`);
  for (const query of ['TABLE f2._added_records', `SELECT f2.prune('0')`, `SELECT f2.request_run('people')`]) {
    await expect(stranger.rows(query)).rejects.toThrow(/permission denied/);
  }
});

it('pruning keeps current runs and their rows', async () => {
  await encrypt(on('people'));
  await sync(on('people'));
  expect(await prune({ source: owner.url, olderThan: '1d' })).toEqual({ pruned: 0 });
  expect(await prune({ source: owner.url, olderThan: '0s' })).toEqual({ pruned: 3 });
  expect(await owner.rows('SELECT DISTINCT run_id FROM f2._added_records ORDER BY 1')).toEqual(
    await owner.rows('SELECT run_id FROM f2.runs ORDER BY 1'),
  );
  expect(await verify(on('people'))).toMatchObject({ ok: true, checks: { version: 'passed' } });
});

it('a run that reaches the provider by another address still supersedes the one before', async () => {
  const proxy = await startProxy(provider.url);
  const { runId } = await encrypt({ ...on('people'), target: proxy.url });
  expect(await owner.value(`SELECT f2.current_run('people')`)).toBe(runId);
});

describe('elsewhere:', () => {
  it('a read-only source encrypts with a warning, or records in --ledger', async () => {
    const [readOnly, ledger] = [await createDatabase('read_only'), await createDatabase('ledger')];
    await readOnly.run(`${peopleSql('far')}; ALTER DATABASE ${readOnly.name} SET default_transaction_read_only = on`);
    const options = { ...on('far'), source: readOnly.url };
    expect((await encrypt(options)).warnings).toEqual([expect.stringContaining('not recorded')]);
    await expect(encrypt({ ...options, ledger: readOnly.url })).rejects.toMatchObject({ exitCode: 3 });
    const { runId } = await encrypt({ ...options, ledger: ledger.url });
    expect(await ledger.column('SELECT run_id FROM f2.runs')).toEqual([runId]);
  });

  it('the key and the provider alone give the rows back', async () => {
    const output = `${world.folder}/alone.csv`;
    expect(await decrypt({ table: 'people', target: provider.url, keyFile, output })).toMatchObject({
      rows: { source: 200 },
      warnings: [],
    });
  });
});

describe('migrations', () => {
  it('carry an older ledger forward with its rows', async () => {
    const db = await createDatabase('older');
    await db.run(`CREATE SCHEMA f2; CREATE TABLE f2._migrations (version int PRIMARY KEY, applied_at timestamptz DEFAULT now());
      ${read('migrations/0001-ledger.sql')} INSERT INTO f2._migrations VALUES (1);
      INSERT INTO f2._runs (run_id, command, outcome, started_at, source_table) VALUES (gen_random_uuid(), 'encrypt', 'failed', now(), 'kept')`);
    expect(await install({ source: db.url })).toMatchObject({ previousVersion: 1, version: latestVersion() });
    expect([await db.column('SELECT source_table FROM f2.runs'), await db.count('f2.requests')]).toEqual([['kept'], 0]);

    await db.run('INSERT INTO f2._migrations VALUES (99)');
    await expect(install({ source: db.url })).rejects.toMatchObject({ code: 'LEDGER_TOO_NEW' });
    const restored = await decrypt({ ...on('people'), source: db.url, into: 'back' });
    expect(restored).toMatchObject({ rows: { source: 200 }, warnings: [expect.stringContaining('version 99')] });
  });

  it("leave alone a schema f2 that is someone else's", async () => {
    const db = await createDatabase('taken');
    await db.run('CREATE SCHEMA f2; CREATE TABLE f2.theirs ()');
    await expect(install({ source: db.url })).rejects.toMatchObject({ code: 'LEDGER_UNAVAILABLE' });
  });

  it("end at the extension's version", () => {
    expect(read('sql/f2.control')).toContain(`default_version = '${latestVersion()}'`);
  });
});

it('the SQL functions compare cells as the agent does', async () => {
  await owner.run(
    `CREATE TABLE "Odd one" ("a b" numeric, j json, c int); INSERT INTO "Odd one" VALUES (1.0, '1', 1), (1.00, '2', 1), (NULL, '3', 1), (NULL, NULL, 1)`,
  );
  const holds = (lhs: string[], rhs: string) => owner.value(`SELECT f2.fd_holds('"Odd one"', $1, $2)`, [lhs, rhs]);
  expect([await holds(['j'], 'a b'), await holds(['a b'], 'j'), await holds([], 'c'), await holds([], 'j')]).toEqual([
    true,
    false,
    true,
    false,
  ]);
  expect(await owner.cells(`SELECT * FROM f2.frequency_profile('"Odd one"', 'a b')`)).toEqual([
    ['1', '2'],
    ['2', '1'],
  ]);
  await expect(holds(['j; DROP TABLE people'], 'c')).rejects.toThrow(/has no column/);
});
