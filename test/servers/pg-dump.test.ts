import { expect, it } from 'vitest';
import { decrypt, encrypt, install, installExtension, verify } from '../../src/index.js';
import { RICH_TABLE, richTableSql } from '../support/rich-table.js';
import { peopleSql } from '../support/world.js';
import { OLDEST } from './oldest-setup.js';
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

it('the extension has the objects of a plain installation, and its rows are in pg_dump', async () => {
  // The oldest server, since pg_dump must be no older than the server.
  const server = await serve(OLDEST);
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
