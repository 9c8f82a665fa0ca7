import { expect, it } from 'vitest';
import { audit, decrypt, discover, encrypt, query, sync, verify } from '../../../src/index.js';
import { expectRoundTrip } from '../../support/promises.js';
import { createWorld, refusal } from '../../support/world.js';

const world = await createWorld();
const { owner, provider, on, common } = world;

/** Column n is c<n>. Each tenth has text, with escapes and NULLs. */
function wideSql(table: string, columnCount: number, rows = 12) {
  const value = (at: number) =>
    at % 10 === 9 ? `nullif(repeat(E'\\t', (n + ${at}) % 3), '')` : `((n * ${at + 1}) % 7)::int2`;
  const columns = Array.from({ length: columnCount - 1 }, (_, at) => `${value(at)} AS c${at + 2}`);
  return `CREATE TABLE ${table} AS SELECT n AS c1, ${columns} FROM generate_series(1, ${rows}) AS n`;
}

const storedColumns = (table: string) =>
  provider.column(`
    SELECT attname FROM pg_attribute WHERE attrelid = 'f2_encrypted.${table}'::regclass AND attnum > 0 AND NOT attisdropped
    AND attname NOT IN ('_f2_row', '_f2_seal', '_f2_manifest') ORDER BY attnum`);

it("1,600 columns are stored, and those past a row's room share a cell", async () => {
  await owner.run(wideSql('widest', 1600));
  const { packedColumns, warnings } = await encrypt({ ...on('widest'), maxLhs: 1 });
  expect([packedColumns!.length, packedColumns![0]]).toEqual([1160, 'c441']);
  expect(warnings).toContainEqual(
    expect.stringMatching(/1,160 are packed together, and their FDs are not shown: c441,/),
  );
  expect((await storedColumns('widest')).slice(438)).toEqual(['c439', 'c440', '_f2_pack_441']);
  await expectRoundTrip(world, 'widest');
});

it('--fd-columns keep their cells and FDs wherever they are, through every command', async () => {
  await owner.run(`${wideSql('spread', 500, 40)}; UPDATE spread SET c301 = repeat('long', 500) WHERE c1 = 3`);
  const fdColumns = ['c2', 'c4', 'c499'];
  const { lengthClasses } = await encrypt({ ...on('spread'), fdColumns, split: 'all' });
  expect(await storedColumns('spread')).toEqual(['c1', 'c2', 'c3', 'c4', '_f2_pack_5', 'c499', 'c500']);
  expect(lengthClasses).toEqual([]);
  const plain = await discover({ ...on('spread'), fdColumns });
  expect((await discover({ db: provider.url, table: 'f2_encrypted.spread', fdColumns })).fds).toEqual(plain.fds);

  await owner.run(`UPDATE spread SET c400 = 5, c499 = 6 WHERE c1 = 7; DELETE FROM spread WHERE c1 = 8`);
  expect(await sync(on('spread'))).toMatchObject({ mode: 'delta' });
  expect(await verify(on('spread'))).toMatchObject({ ok: true });
  expect((await audit(on('spread'))).columns).toHaveLength(7);
  const select = 'SELECT c1, c11, c301, c400, c499 FROM spread ORDER BY 1';
  const { rows } = await query({ ...common, sql: select });
  const asText = (row: object) => Object.values(row).map((cell) => cell?.toString() ?? null);
  expect(rows.map(asText)).toEqual((await owner.rows(select)).map(asText));

  await owner.run(`UPDATE spread SET c301 = repeat('longer', 50000) WHERE c1 = 4`);
  expect(await sync(on('spread'))).toMatchObject({ mode: 'full', reason: 'outgrown-padding' });
  expect(
    await provider.value('SELECT mode() WITHIN GROUP (ORDER BY length(_f2_pack_5)) FROM f2_encrypted.spread'),
  ).toBeLessThan(5000);
  await expectRoundTrip(world, 'spread');
});

it('a packed table goes in place and back', async () => {
  await owner.run(wideSql('kept', 460));
  const before = await owner.cells('TABLE kept');
  const inPlace = { source: owner.url, keyFile: world.keyFile, table: 'kept', inPlace: true };
  await encrypt({ ...inPlace, fdColumns: ['c2'] });
  await decrypt(inPlace);
  expect(await owner.cells('TABLE kept')).toEqual(before);
});

it('--fd-columns that would need more cells than fit are refused', async () => {
  await owner.run(wideSql('striped', 900, 2));
  const fdColumns = Array.from({ length: 300 }, (_, at) => `c${3 * at + 1}`);
  await expect(encrypt({ ...on('striped'), fdColumns })).rejects.toMatchObject(
    refusal('TOO_MANY_COLUMNS', /600 cells; 445 fit.*fewer columns/),
  );
});
