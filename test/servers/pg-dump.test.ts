import { expect, it } from 'vitest';
import { decrypt, encrypt, install, installExtension, verify } from '../../src/index.js';
import { atEnd, waitFor } from '../support/database.js';
import { relatedTablesSql } from '../support/related-tables.js';
import { RICH_TABLE, richTableSql } from '../support/rich-table.js';
import { peopleSql } from '../support/world.js';
import { hasOldest, installOldest } from './oldest-setup.js';
import { databaseOn, debianBin, dump, restore, serve, worldOn } from './support.js';

it('pg_dump of a table is the same after encrypt and decrypt in place, even by way of a dump of the ciphertext', async () => {
  const server = await serve({ bin: debianBin() });
  const { owner, keyFile } = await worldOn(server);
  await owner.run('CREATE ROLE keeper; CREATE ROLE reader; CREATE ROLE deputy');
  await owner.run(richTableSql({ keeper: 'keeper', reader: 'reader', deputy: 'deputy' }));
  const before = dump(owner.url, '-n', '"Shop"');
  expect(before).toContain('secret 1');
  const options = { keyFile, table: RICH_TABLE, inPlace: true };

  await encrypt({ ...options, source: owner.url });
  const encrypted = dump(owner.url);
  expect(encrypted).not.toContain('secret');
  const copy = await databaseOn(server, 'copy');
  restore(copy.url, encrypted);
  for (const { url } of [owner, copy]) {
    await decrypt({ ...options, source: url });
    expect(dump(url, '-n', '"Shop"')).toBe(before);
  }
});

/** Rows and entries in any order. */
const sortedDump = (url: string) => dump(url, '-N', 'f2').split('\n').sort();

it('pg_dump of related tables is the same after they come back one by one, and from a dump of the ciphertext', async () => {
  const server = await serve({ bin: debianBin() });
  const { owner, keyFile } = await worldOn(server);
  await owner.run(`CREATE ROLE reader; ${relatedTablesSql('reader', 150000)}`);
  const before = sortedDump(owner.url);
  const options = { keyFile, inPlace: true };

  // First with stand-ins on the tables that stay.
  await encrypt({ ...options, source: owner.url, tables: ['teams', 'players', 'fees'], cascade: true });
  const partly = await databaseOn(server, 'partly');
  restore(partly.url, dump(owner.url));
  for (const { url } of [partly, owner]) await decrypt({ ...options, source: url, schema: 'public' });
  expect(await partly.cells('TABLE reports.counted')).toEqual(await owner.cells('TABLE reports.counted'));
  expect(sortedDump(owner.url)).toEqual(before);

  const { tables } = await encrypt({ ...options, source: owner.url, schema: 'public', cascade: true });
  const encrypted = dump(owner.url);
  expect(encrypted).not.toContain('secret');
  const copy = await databaseOn(server, 'copy');
  restore(copy.url, encrypted);
  await expect(copy.run('DELETE FROM teams')).rejects.toThrow(/encrypted in place/);
  await decrypt({ ...options, source: copy.url, schema: 'public' });
  expect(sortedDump(copy.url)).toEqual(before);
  for (const { table } of tables) await decrypt({ ...options, source: owner.url, table });
  expect(sortedDump(owner.url)).toEqual(before);
});

it('pg_dump of one table in place is enough to decrypt it', async () => {
  const server = await serve({ bin: debianBin() });
  const { owner, keyFile } = await worldOn(server);
  await owner.run(`${peopleSql('people')}; ALTER TABLE people ADD PRIMARY KEY (id), ADD ticket serial;
    CREATE TABLE pets (keeper int REFERENCES people)`);
  const before = dump(owner.url, '-t', 'people');
  const options = { keyFile, table: 'people', inPlace: true };
  await encrypt({ ...options, source: owner.url, cascade: true });
  const copy = await databaseOn(server, 'copy');
  restore(copy.url, dump(owner.url, '-t', 'people'));
  const { warnings } = await decrypt({ ...options, source: copy.url });
  expect(warnings).toEqual([expect.stringContaining('no table public.pets')]);
  expect(dump(copy.url, '-t', 'people')).toBe(before);
});

it('a dump whose snapshot is older than a swap at the provider restores and decrypts', async () => {
  const server = await serve({ bin: debianBin() });
  const { owner, provider, on } = await worldOn(server);
  await owner.run(peopleSql('people'));
  await encrypt(on('people'));
  await provider.run('BEGIN ISOLATION LEVEL REPEATABLE READ');
  const snapshot = (await provider.value('SELECT pg_export_snapshot()')) as string;
  await encrypt(on('people'));
  const copy = await databaseOn(server, 'copy');
  restore(copy.url, dump(provider.url, '--snapshot', snapshot));
  // The ledger knows of the later version, so the dump's must be asked for.
  await decrypt({ ...on('people'), target: copy.url, into: 'back', asOf: 1 });
  expect(await owner.cells('TABLE back')).toEqual(await owner.cells('TABLE people'));
});

it('a subscriber to all tables keeps its rows, and goes on afterwards', async () => {
  const server = await serve({ bin: debianBin(), settings: { wal_level: 'logical' } });
  const { owner, provider: subscriber, keyFile } = await worldOn(server);
  const tables = 'CREATE TABLE a (id int PRIMARY KEY, note text); CREATE TABLE b (id int PRIMARY KEY)';
  await owner.run(`${tables}; CREATE PUBLICATION everything FOR ALL TABLES`);
  await owner.run(`SELECT pg_create_logical_replication_slot('follower', 'pgoutput')`);
  await subscriber.run(tables);
  await subscriber.run(`CREATE SUBSCRIPTION follower CONNECTION '${owner.url}' PUBLICATION everything
    WITH (create_slot = false, copy_data = false)`);
  await owner.run(`INSERT INTO a VALUES (1, 'one'); INSERT INTO b VALUES (1)`);
  const options = { source: owner.url, keyFile, inPlace: true, ledger: false as const };
  for (const table of ['a', 'b'])
    expect((await encrypt({ ...options, table })).warnings).toEqual([expect.stringContaining('keep their plaintext')]);
  for (const table of ['a', 'b']) await decrypt({ ...options, table });
  await owner.run(`INSERT INTO a VALUES (2, 'two')`);
  await waitFor(() => subscriber.count('a WHERE id = 2'));
  expect(await subscriber.cells('TABLE a ORDER BY id')).toEqual(await owner.cells('TABLE a ORDER BY id'));
});

it.runIf(hasOldest)('the extension has the objects of a plain installation, and its rows are in pg_dump', async () => {
  // The oldest server, since pg_dump must be no older than the server.
  const { bin, remove } = installOldest();
  atEnd(remove);
  const server = await serve({ bin });
  const { owner, on } = await worldOn(server);
  const [plain, copy] = [await databaseOn(server, 'plain'), await databaseOn(server, 'copy')];
  installExtension({
    extensionDir: (await owner.value(
      `SELECT setting || '/extension' FROM pg_config WHERE name = 'SHAREDIR'`,
    )) as string,
  });
  await owner.run(`CREATE EXTENSION f2; ${peopleSql('people')}`);
  await install({ source: plain.url });
  const objects = `SELECT relname || coalesce(pg_get_viewdef(oid), '') || coalesce(relacl::text, '') FROM pg_class WHERE relnamespace = 'f2'::regnamespace
    UNION ALL SELECT pg_get_functiondef(oid) || coalesce(proacl::text, '') FROM pg_proc WHERE pronamespace = 'f2'::regnamespace ORDER BY 1`;
  expect(await owner.column(objects)).toEqual(await plain.column(objects));

  await encrypt(on('people'));
  restore(copy.url, dump(owner.url));
  expect(await copy.count('f2.added_records')).toBeGreaterThan(0);
  expect(await copy.cells('TABLE f2.added_records ORDER BY 2')).toEqual(
    await owner.cells('TABLE f2.added_records ORDER BY 2'),
  );
  expect(await verify({ ...on('people'), ledger: copy.url })).toMatchObject({
    ok: true,
    checks: { version: 'passed' },
  });

  // The manual's way from a plain ledger to the extension.
  await encrypt({ ...on('people'), ledger: plain.url });
  await expect(plain.run('CREATE EXTENSION f2')).rejects.toThrow(/already has a ledger/);
  const rows = dump(plain.url, '--data-only', '--schema', 'f2', '--exclude-table', 'f2._migrations');
  await plain.run('DROP SCHEMA f2 CASCADE; CREATE EXTENSION f2');
  restore(plain.url, rows);
  expect(await plain.count('f2.runs WHERE is_current')).toBe(1);
});
