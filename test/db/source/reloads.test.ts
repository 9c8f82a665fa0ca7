import { describe, expect, it } from 'vitest';
import { encrypt, run, verify } from '../../../src/index.js';
import { createRole, Db, waitFor } from '../../support/database.js';
import { createWorld, storedState } from '../../support/world.js';

const { owner, provider, on, common } = await createWorld();
const reloader = await Db.connect(owner.url);
const narrow = await createRole('narrow');
const ROWS = 'SELECT n AS id, n % 7 AS kind FROM generate_series(1, 50) AS n';
const truncating = (table: string) => `TRUNCATE ${table}; INSERT INTO ${table} ${ROWS}`;
const someoneWaits = () =>
  waitFor(() => owner.count(`pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'`));

/** Commits the reload only once the job is waiting for it. */
async function during<T>(reload: string, job: () => Promise<T>) {
  await reloader.run(`BEGIN; ${reload}`);
  const ended = job();
  ended.catch(() => undefined);
  await someoneWaits();
  await reloader.run('COMMIT');
  return ended;
}

describe.each([
  ['a table', 'plain', `CREATE TABLE plain AS ${ROWS}`, truncating('plain')],
  [
    'a rewritten table',
    'retyped',
    `CREATE TABLE retyped AS ${ROWS}`,
    'ALTER TABLE retyped ALTER id TYPE int USING id + 0',
  ],
  [
    'a partition',
    'parted',
    `CREATE TABLE parted (id int, kind int) PARTITION BY LIST (kind); CREATE TABLE part PARTITION OF parted DEFAULT; INSERT INTO parted ${ROWS}`,
    truncating('part'),
  ],
  [
    'a table under a view',
    'viewed',
    `CREATE TABLE under AS ${ROWS}; CREATE VIEW viewed AS TABLE under`,
    truncating('under'),
  ],
  [
    'a materialized view',
    'refreshed',
    `CREATE MATERIALIZED VIEW refreshed AS ${ROWS}`,
    'REFRESH MATERIALIZED VIEW refreshed',
  ],
  [
    'a table that is swapped by renaming',
    'swapped',
    `CREATE TABLE swapped AS ${ROWS}; CREATE TABLE spare (LIKE swapped); GRANT SELECT (id, kind) ON spare TO ${narrow}`,
    `DELETE FROM spare; INSERT INTO spare ${ROWS}; ALTER TABLE swapped RENAME TO x; ALTER TABLE spare RENAME TO swapped; ALTER TABLE x RENAME TO spare`,
  ],
])('a reload of %s', (_, table, create, reload) => {
  const asNarrow = { ...on(table), source: owner.as(narrow), ledger: false as const };

  it('is waited for by a role that cannot LOCK, which then reads the new rows', async () => {
    await owner.run(`${create}; GRANT SELECT (id, kind) ON ${table} TO ${narrow}`);
    expect((await during(reload, () => encrypt(asNarrow))).rows.source).toBe(50);
  });

  it('is waited for by run', async () => {
    const { tables } = await during(reload, () => run({ config: { tables: [asNarrow] } }));
    expect(tables).toMatchObject([{ ok: true, rows: { source: 50 } }]);
  });
});

it('a reload that outlasts the lock timeout fails that table of a run, and leaves its stored version', async () => {
  const before = await storedState(provider, 'plain');
  await reloader.run(`BEGIN; ${truncating('plain')}`);
  // The reload ends after the wait has timed out, and before the table's turn.
  const tables = [on('retyped'), on('plain')].map((table) => ({ ...table, lockTimeout: 0.2 }));
  let committed: Promise<void> | undefined;
  const result = await run({ config: { tables }, onProgress: () => void (committed ??= reloader.run('COMMIT')) });
  await committed;
  expect(result).toMatchObject({ ok: false, tables: [{ ok: true }, { ok: false, error: { transient: true } }] });
  expect(await storedState(provider, 'plain')).toBe(before);
});

it('a table that a function reads only while the rows are read is never published empty', async () => {
  await owner.run(`CREATE TABLE hidden AS ${ROWS};
    CREATE FUNCTION rows_of() RETURNS SETOF hidden STABLE LANGUAGE plpgsql AS 'BEGIN RETURN QUERY TABLE hidden; END';
    CREATE VIEW indirect AS SELECT * FROM rows_of()`);
  await encrypt(on('indirect'));
  await expect(during(truncating('hidden'), () => encrypt(on('indirect')))).rejects.toMatchObject({
    code: 'TABLE_CHANGED',
    transient: true,
  });
  expect(await verify(on('indirect'))).toMatchObject({ ok: true });
});

it('a reload on a foreign server is waited for', async () => {
  const { host, port, user, password } = owner.client;
  await owner.run(`CREATE EXTENSION postgres_fdw; CREATE TABLE remote AS ${ROWS};
    CREATE SERVER shard FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '${host}', port '${port}', dbname '${owner.name}');
    CREATE USER MAPPING FOR CURRENT_USER SERVER shard OPTIONS (user '${user}', password '${password ?? ''}');
    CREATE FOREIGN TABLE sharded (id int, kind int) SERVER shard OPTIONS (table_name 'remote')`);
  expect((await during(truncating('remote'), () => encrypt({ ...common, table: 'sharded' }))).rows.source).toBe(50);
});
