import { describe, expect, it } from 'vitest';
import { decrypt, encrypt, install, link, sync, verify } from '../../../src/index.js';
import { createDatabase, createRole, Db } from '../../support/database.js';
import { startProxy } from '../../support/proxy.js';
import { createWorld, peopleSql } from '../../support/world.js';

/** Does as pg_dump does: a snapshot, the catalog as of it, then each table by name. Returns the restored database. */
async function dumpAround(provider: Db, meanwhile: () => Promise<unknown>, only = '%') {
  const [dumper, restored] = [await Db.connect(provider.url), await createDatabase('restored')];
  await dumper.run('BEGIN ISOLATION LEVEL REPEATABLE READ');
  const tables = await dumper.rows(
    `SELECT 'f2_encrypted.' || relname AS name, string_agg(attname, ', ' ORDER BY attnum) AS columns,
            string_agg(attname || ' ' || atttypid::regtype, ', ' ORDER BY attnum) AS definition
     FROM pg_class c JOIN pg_attribute ON attrelid = c.oid AND attnum > 0 AND NOT attisdropped
     WHERE relnamespace = 'f2_encrypted'::regnamespace AND relkind = 'r' AND relname LIKE $1 GROUP BY relname`,
    [only],
  );
  await meanwhile();
  await restored.run('CREATE SCHEMA f2_encrypted');
  try {
    for (const { name, columns, definition } of tables) {
      const rows = await dumper.value(`SELECT json_agg(t)::text FROM (SELECT ${columns} FROM ${name}) t`);
      await restored.run(`CREATE TABLE ${name} (${definition})`);
      await restored.run(`INSERT INTO ${name} SELECT * FROM json_populate_recordset(NULL::${name}, $1)`, [rows]);
    }
  } finally {
    await dumper.run('ROLLBACK');
  }
  return restored;
}

describe('a dump', async () => {
  const { owner, provider, on, common, keyFile } = await createWorld();
  const rowsIn = async (restored: Db, table: string) => {
    await decrypt({ source: restored.url, keyFile, table, into: `${table}_back` });
    return (await restored.cells(`TABLE ${table}_back`)).sort();
  };
  const rowsOf = async (table: string) => (await owner.cells(`TABLE ${table}`)).sort();
  const start = async () => {
    await owner.run(`DROP TABLE IF EXISTS people, others; ${peopleSql('people')}; ${peopleSql('others', 20)}`);
    await provider.run('DROP SCHEMA IF EXISTS f2_encrypted CASCADE');
    await encrypt({ ...common, schema: 'public', split: 'all', keep: 'none' });
    return rowsOf('people');
  };

  it.each([
    ['a swap', 'DELETE FROM people WHERE id < 9', encrypt, 'new'],
    ['a delta', 'DELETE FROM people WHERE id < 9', sync, 'old'],
    [
      'a version with no rows',
      'DELETE FROM people',
      (options: object) => encrypt({ ...on('people'), ...options, maxOverhead: '0%' }),
      'old',
    ],
    ['a version with another column', 'ALTER TABLE people ADD more int', encrypt, 'old'],
  ] as const)('whose snapshot is from before %s holds one whole version', async (_, change, job, version) => {
    const before = await start();
    await owner.run(change);
    const restored = await dumpAround(provider, () => (job as typeof sync)(on('people')));
    expect(await rowsIn(restored, 'people')).toEqual(version === 'old' ? before : await rowsOf('people'));
  });

  it('whose snapshot is from before a rewrite holds the old version, if the store keeps versions', async () => {
    const before = await start();
    await owner.run('DELETE FROM people WHERE id < 9');
    const restored = await dumpAround(provider, () => encrypt({ ...on('people'), keep: 5 }));
    expect(await rowsIn(restored, 'people')).toEqual(before);
  });

  it('whose snapshot is from before a column went fails aloud', async () => {
    await start();
    await expect(dumpAround(provider, () => encrypt({ ...on('people'), exclude: ['name'] }))).rejects.toThrow(
      /"name" does not exist/,
    );
  });

  it('whose snapshot is from before a run on several tables holds the old version of them all', async () => {
    const before = [await start(), await rowsOf('others')];
    await owner.run(
      'DELETE FROM people WHERE id < 9; ALTER TABLE others ALTER id TYPE bigint; DELETE FROM others WHERE id < 9',
    );
    const restored = await dumpAround(provider, () => sync({ ...common, schema: 'public' }));
    expect([await rowsIn(restored, 'people'), await rowsIn(restored, 'others')]).toEqual(before);
  });

  it('of the one table decrypts, also after deltas that delete the row that carries the manifest', async () => {
    await start();
    await owner.run('UPDATE people SET id = id + 1000');
    expect(await sync(on('people'))).toMatchObject({ mode: 'delta' });
    const restored = await dumpAround(provider, () => Promise.resolve(), 'people');
    expect(await restored.has('f2_encrypted._f2_manifest')).toBe(false);
    expect(await rowsIn(restored, 'people')).toEqual(await rowsOf('people'));
  });

  it('is not robbed of an index that is made while the new rows load', async () => {
    await start();
    const proxy = await startProxy(provider.url);
    proxy.set({ after: /FROM STDIN/, action: () => provider.run('CREATE INDEX late ON f2_encrypted.people (zip)') });
    await expect(encrypt({ ...on('people'), target: proxy.url })).rejects.toMatchObject({ code: 'TABLE_CHANGED' });
    await encrypt(on('people'));
    expect(await provider.has('f2_encrypted.late')).toBe(true);
  });
});

it('a column that someone added is named, and its data is not dropped', async () => {
  const { owner, provider, on } = await createWorld();
  await owner.run(peopleSql('people'));
  await encrypt(on('people'));
  await provider.run(`ALTER TABLE f2_encrypted.people ADD remark text DEFAULT 'theirs'`);
  for (const job of [() => encrypt({ ...on('people'), replace: true }), () => sync(on('people'))])
    await expect(job()).rejects.toMatchObject({ code: 'HAS_DEPENDENTS', message: expect.stringContaining('remark') });
  expect(await provider.count(`f2_encrypted.people WHERE remark <> 'theirs'`)).toBe(0);
});

it('a table that was dropped at the provider is synced again with its stored selection', async () => {
  const { owner, provider, on } = await createWorld();
  await owner.run(peopleSql('people'));
  await encrypt({ ...on('people'), where: 'id <= 10' });
  await provider.run('DROP TABLE f2_encrypted.people');
  expect(await sync(on('people'))).toMatchObject({ mode: 'full', rows: { source: 10 } });
});

it('default privileges reach nothing that f2-pg creates', async () => {
  const { owner, provider, on, common } = await createWorld();
  const stranger = await createRole('stranger');
  const opening = ['TABLES', 'FUNCTIONS', 'SCHEMAS', 'SEQUENCES'].map(
    (kind) => `ALTER DEFAULT PRIVILEGES GRANT ALL ON ${kind} TO ${stranger}, PUBLIC`,
  );
  await owner.run(`${peopleSql('people')}; ${opening.join(';')}`);
  await provider.run(opening.join(';'));
  for (let round = 0; round < 2; round++) await encrypt(on('people'));
  await link(common);
  for (const db of [owner, provider]) {
    expect(
      await db.column(`
        SELECT nspname::text FROM pg_namespace WHERE nspname ~ '^f2' AND has_schema_privilege('${stranger}', oid, 'USAGE, CREATE')
        UNION ALL SELECT relname FROM pg_class WHERE relnamespace::regnamespace::text ~ '^f2' AND relkind IN ('r', 'v', 'f')
          AND has_table_privilege('${stranger}', oid, 'SELECT, INSERT, UPDATE, DELETE, TRUNCATE, REFERENCES, TRIGGER')
        UNION ALL SELECT proname FROM pg_proc WHERE pronamespace::regnamespace::text = 'f2'
          AND (proacl::text ~ '${stranger}' OR prosecdef AND has_function_privilege('${stranger}', oid, 'EXECUTE'))`),
    ).toEqual([]);
  }
});

it("upgrading a ledger closes what default privileges opened, and keeps an auditor's grants", async () => {
  const db = await createDatabase('opened');
  const [stranger, auditor] = [await createRole('stranger'), await createRole('auditor')];
  await install({ source: db.url });
  await db.run(`ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO ${stranger}; GRANT ALL ON ALL TABLES IN SCHEMA f2 TO ${stranger};
    GRANT SELECT ON f2.runs TO ${auditor}; DELETE FROM f2._migrations WHERE version >= 3;
    DROP TABLE f2._rehearsals, f2._roots, f2._versions, f2._stamps, f2._block_rows CASCADE;
    ALTER TABLE f2._runs DROP max_lhs CASCADE, DROP retired CASCADE, DROP alive_lock CASCADE; CREATE VIEW f2.runs AS SELECT run_id FROM f2._runs; GRANT SELECT ON f2.runs TO ${auditor};
    ALTER TABLE f2._stored_blocks DROP row_hashes CASCADE, DROP row_digests, DROP is_inherited`);
  await install({ source: db.url });
  const readable = (role: string) =>
    db.column(
      `SELECT relname FROM pg_class WHERE relnamespace = 'f2'::regnamespace AND has_table_privilege('${role}', oid, 'SELECT, DELETE')`,
    );
  expect([await readable(stranger), await readable(auditor)]).toEqual([[], ['runs']]);
});

it.each([
  ['a publication of all tables', 'CREATE PUBLICATION everything FOR ALL TABLES'],
  [
    'an event trigger that logs to an unqualified table',
    `CREATE TABLE ddl_log (tag text);
     CREATE FUNCTION log_ddl() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO ddl_log VALUES (tg_tag); END';
     CREATE EVENT TRIGGER log_ddl ON ddl_command_end EXECUTE FUNCTION log_ddl()`,
  ],
  [
    'an event trigger that turns on row-level security',
    `CREATE FUNCTION secure() RETURNS event_trigger LANGUAGE plpgsql AS $$ DECLARE t text; BEGIN
       FOR t IN SELECT object_identity FROM pg_event_trigger_ddl_commands() WHERE object_type = 'table' AND command_tag = 'CREATE TABLE' LOOP
         EXECUTE format('ALTER TABLE %s ENABLE ROW LEVEL SECURITY', t); END LOOP; END $$;
     CREATE EVENT TRIGGER secure ON ddl_command_end WHEN TAG IN ('CREATE TABLE') EXECUTE FUNCTION secure()`,
  ],
])('every job works on servers with %s', async (_, setUp) => {
  const { owner, provider, on, common } = await createWorld();
  await owner.run(`${peopleSql('people')}; ALTER TABLE people ADD PRIMARY KEY (id)`);
  for (const db of [owner, provider]) await db.run(setUp);
  for (const exclude of [[], [], ['name']]) await encrypt({ ...on('people'), split: 'all', exclude });
  await link(common);
  await owner.run('UPDATE people SET id = -id WHERE id < 9');
  expect(await sync(on('people'))).toMatchObject({ mode: 'delta', warnings: [] });
  expect(await verify(on('people'))).toMatchObject({ ok: true });
  expect(await owner.value(`SELECT bool_and(ok) FROM f2.reconcile('people')`)).toBe(true);
  expect((await decrypt({ ...on('people'), into: 'back' })).rows.source).toBe(200);
});
