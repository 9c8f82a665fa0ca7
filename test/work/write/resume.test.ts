import { expect, it, vi } from 'vitest';
import { decrypt, encrypt, query, sync } from '../../../src/index.js';
import { expectCurrent } from '../../support/counted-sync.js';
import { waitFor } from '../../support/database.js';
import { startProxy } from '../../support/proxy.js';
import { createWorld } from '../../support/world.js';

const MiB = 2 ** 20;
/** About 20 MiB when stored, which is staged in parts of 8. */
const ROWS = 20_000;
const notesSql = (table: string, rows = ROWS) =>
  `CREATE TABLE ${table} AS SELECT n AS id, n % 7 AS kind, repeat(md5(n::text), 28) AS body FROM generate_series(1, ${rows}) n`;

const { owner, provider, common } = await createWorld();
const proxy = await startProxy(provider.url);
const inSchema = (targetSchema: string) => ({ ...common, targetSchema, split: 'all' as const });
const tablesIn = (schema: string, pattern: string) =>
  provider.column('SELECT tablename FROM pg_tables WHERE schemaname = $1 AND tablename ~ $2 ORDER BY 1', [
    schema,
    pattern,
  ]);
const stagedIn = async (schema: string) => (await tablesIn(schema, '^_f2_staged')).map((name) => `${schema}.${name}`);

/** Cuts a run off once it has sent so many bytes of rows on one connection. */
async function cutOff(bytes: number, run: (target: string) => Promise<unknown>) {
  proxy.set({ after: /_f2_staged.*FROM STDIN/s, bytesLater: bytes, action: ({ cut }) => cut() });
  await expect(run(proxy.url)).rejects.toMatchObject({ exitCode: 4, transient: true });
  await waitFor(
    async () =>
      (await provider.count(`pg_locks JOIN pg_database d ON d.oid = database
    WHERE locktype = 'advisory' AND datname = current_database()`)) === 0,
  );
}

async function bytesSentBy(run: (target: string) => Promise<unknown>) {
  const before = proxy.sent().length;
  await run(proxy.url);
  return proxy.sent().length - before;
}

it('a run that is cut off twice goes on, with the source as it then is, and uses no nonce twice', async () => {
  await owner.run(notesSql('notes'));
  const options = { ...inSchema('twice'), table: 'notes', index: ['id'] };
  const run = (target: string) => encrypt({ ...options, target });
  const nonces = async (table: string) =>
    provider.column(`SELECT _f2_row || ' ' || encode(substr(_f2_seal, 1, 12), 'hex') FROM ${table}`);

  await cutOff(10 * MiB, run);
  expect(await tablesIn('twice', '^[^_]')).toEqual([]);
  const [staged] = await stagedIn('twice');
  const first = await nonces(staged);
  expect(first.length).toBeGreaterThan(ROWS / 4);

  await owner.run('UPDATE notes SET kind = 9 WHERE id % 100 = 0');
  await cutOff(10 * MiB, run);
  expect(await stagedIn('twice')).toEqual([staged]);
  expect(await provider.count(staged)).toBeGreaterThan(1.5 * first.length);

  await owner.run(`DELETE FROM notes WHERE id % 100 = 1; INSERT INTO notes VALUES (0, 0, 'new')`);
  expect(await bytesSentBy(run)).toBeLessThan(6 * MiB);
  await expectCurrent(options);
  expect(await stagedIn('twice')).toEqual([]);
  const used = [...new Set([...first, ...(await nonces('twice.notes'))])].map((entry) => entry.split(' '));
  for (const part of [0, 1]) expect(new Set(used.map((entry) => entry[part])).size).toBe(used.length);
  const found = await query({
    ...options,
    index: true,
    sql: 'SELECT kind FROM notes WHERE id IN (0, 1, 100) ORDER BY 1',
  });
  expect(found).toMatchObject({ rows: [['0'], ['9']], read: [{ by: 'index' }] });
});

it('readers see the old version until a sync of several tables has been resumed', async () => {
  await owner.run(`${notesSql('early', 3000)}; ${notesSql('late', 3000)}`);
  const options = { ...inSchema('several'), tables: ['early', 'late'] };
  await encrypt(options);
  await owner.run('ALTER TABLE early ADD extra int; ALTER TABLE late ADD extra int');
  const run = (target: string) => sync({ ...options, target });
  await cutOff(4 * MiB, run);
  await decrypt({ ...common, targetSchema: 'several', table: 'early', into: 'as_it_was' });
  expect(await owner.cells('TABLE as_it_was')).toEqual(await owner.cells('SELECT id, kind, body FROM early'));

  const before = proxy.sent().length;
  expect((await run(proxy.url)).tables.map(({ reason }) => reason)).toEqual(['resumed', 'changed-columns']);
  expect(proxy.sent().length - before).toBeLessThan(4 * MiB);
  for (const table of options.tables) await expectCurrent({ ...inSchema('several'), table });
  expect(await stagedIn('several')).toEqual([]);
});

/** Leaves the first of two tables staged whole. */
async function abandon(schema: string) {
  await owner.run(`${notesSql(`${schema}_a`, 1500)}; ${notesSql(`${schema}_b`, 1500)}`);
  await cutOff(2 * MiB, (target) => encrypt({ ...inSchema(schema), tables: [`${schema}_a`, `${schema}_b`], target }));
  const staged = await stagedIn(schema);
  expect(staged).toHaveLength(1);
  return { staged: staged[0], options: { ...inSchema(schema), table: `${schema}_a` } };
}

it('staged rows are not used under other settings, so that a column excluded since is not published', async () => {
  const { options } = await abandon('narrowed');
  await encrypt({ ...options, exclude: ['kind'] });
  expect(
    await provider.count(`information_schema.columns WHERE table_schema = 'narrowed' AND column_name = 'kind'`),
  ).toBe(0);
  await expectCurrent(options);
});

it.each([
  ['changed', (staged: string) => `UPDATE ${staged} SET id = kind WHERE _f2_row = 5`],
  ['lost', (staged: string) => `DELETE FROM ${staged} WHERE _f2_row = 5`],
])('a staged row that was %s fails one run, and the next begins afresh', async (schema, damage) => {
  const { staged, options } = await abandon(schema);
  await provider.run(damage(staged));
  await expect(encrypt(options)).rejects.toMatchObject({ code: 'TABLE_CHANGED', transient: true });
  await encrypt(options);
  await expectCurrent(options);
  expect(await stagedIn(schema)).toEqual([]);
});

it('abandoned rows outlast runs on other tables for a week, and no longer', async () => {
  const { staged, options } = await abandon('expiring');
  const other = { ...options, table: 'expiring_b', columns: ['id'] };
  await encrypt(other);
  expect(await stagedIn('expiring')).toEqual([staged]);
  vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + 8 * 86_400_000 });
  await sync(other).finally(() => vi.useRealTimers());
  expect(await stagedIn('expiring')).toEqual([]);
});
