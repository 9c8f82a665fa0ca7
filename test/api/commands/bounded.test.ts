import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { accounts } from '../../../dev/tables/accounts.js';
import { loadTable } from '../../../dev/tables/load.js';
import {
  audit,
  decrypt,
  discover,
  encrypt,
  keygen,
  plan,
  rotateKey,
  status,
  sync,
  verify,
} from '../../../src/index.js';
import { bitsOf, bruteForce, type Rows, tables } from '../../support/brute-force.js';
import { cli } from '../../support/cli.js';
import { createRole } from '../../support/database.js';
import { columnNames, fillTable, readStoredRows } from '../../support/promises.js';
import { createWorld, peopleSql, refusal } from '../../support/world.js';

const world = await createWorld();
const { owner, provider, on } = world;
const namesBound = expect.arrayContaining([expect.stringContaining('--max-lhs')]);

/** The short FDs and keys are equal on both sides, every true FD holds, and no real cell repeats. */
async function expectBounded(table: string, width: number, bound: number) {
  const plain = await owner.cells(`TABLE ${table}`);
  const stored = await readStoredRows(world, table, columnNames(width));
  const [truth, shown] = [plain, stored.map(({ cipher }) => cipher)].map((rows) => bruteForce(rows, width));
  const short = ({ fds, keys }: typeof truth) => [
    fds.filter(({ lhs }) => bitsOf(lhs).length <= bound),
    keys.filter((key) => bitsOf(key).length <= bound),
  ];
  expect(short(shown)).toEqual(short(truth));
  expect(
    truth.fds.filter(({ lhs, rhs }) => !shown.fds.some((fd) => fd.rhs === rhs && (fd.lhs & lhs) === fd.lhs)),
  ).toEqual([]);
  const texts = (rows: Rows) => rows.map(String).sort();
  expect(texts(stored.flatMap((row) => (row.plain ? [row.plain] : [])))).toEqual(texts(plain));
  const real = stored.filter((row) => row.plain);
  for (let column = 0; column < width; column++) {
    const isConstant = new Set(plain.map((row) => row[column])).size === 1;
    expect(new Set(real.map(({ cipher }) => cipher[column])).size).toBe(isConstant ? 1 : real.length);
  }
}

it.each([1, 2, 3])(
  'under a bound of %i, any table keeps its short FDs and keys, through a delta too',
  async (maxLhs) => {
    const engine = fc.record({
      engine: fc.constantFrom('auto', 'sql', 'memory'),
      sampleRows: fc.constantFrom(1, 6, 20_000),
    });
    const wide = tables(60, 8).filter(({ width }) => width > maxLhs);
    const property = fc.asyncProperty(wide, engine, fc.nat(60), async ({ rows, width }, chosen, cut) => {
      const options = { ...on('drawn'), ...chosen, ledger: false as const };
      await owner.run('DROP TABLE IF EXISTS drawn');
      await fillTable(owner, 'drawn', width, rows.slice(0, cut + 2));
      expect(await encrypt({ ...options, maxLhs })).toMatchObject({ maxLhs, warnings: namesBound });
      await expectBounded('drawn', width, maxLhs);
      await fillTable(owner, 'drawn', width, rows.slice(cut >> 1));
      expect(await sync(options)).toMatchObject({ maxLhs, warnings: namesBound });
      await expectBounded('drawn', width, maxLhs);
      expect(await verify(options)).toMatchObject({ ok: true, maxLhs });
    });
    await fc.assert(property, { seed: maxLhs, numRuns: 12 });
  },
);

describe('a wide table', async () => {
  await loadTable(owner.url, 'wide', accounts(30), 1500);
  await owner.run('CREATE TABLE reordered AS SELECT * FROM wide ORDER BY fee, id DESC');

  it('gets the same bound from auto whatever the order of its rows and the engine', async () => {
    const first = await plan({ source: owner.url, table: 'wide', maxLhs: 'auto' });
    expect(first.maxLhs).toBeGreaterThanOrEqual(3);
    const { maxLhs, maxSets } = first;
    expect(await plan({ source: owner.url, table: 'reordered', maxLhs: 'auto', engine: 'sql' })).toMatchObject({
      maxLhs,
      maxSets,
    });
  });

  it('falls back to a bound where exactness is refused, unless told not to', async () => {
    await loadTable(owner.url, 'widest', accounts(130), 600);
    const asked = { source: owner.url, table: 'widest' };
    expect(await plan(asked)).toMatchObject({
      maxLhs: 2,
      warnings: [expect.stringContaining('--max-lhs auto'), expect.stringContaining('up to 2')],
    });
    await expect(plan({ ...asked, maxLhs: 'none' })).rejects.toMatchObject(
      refusal('TOO_MANY_DEPENDENCIES', /--max-lhs auto/),
    );
    await expect(plan({ ...asked, maxLhs: 9 })).rejects.toMatchObject(
      refusal('TOO_MANY_DEPENDENCIES', /lower --max-lhs/),
    );
  });

  it('stays exact with no flag where it can, with a warning of the cost', async () => {
    await loadTable(owner.url, 'costly', accounts(20), 300);
    expect(await plan({ source: owner.url, table: 'costly' })).toMatchObject({
      maxLhs: null,
      warnings: [expect.stringMatching(/more rows than it has.*--max-lhs auto/)],
    });
  });

  it('that began small gets its bound when it has grown', async () => {
    await owner.run(`CREATE TABLE grown AS SELECT * FROM wide ORDER BY id LIMIT 20`);
    await owner.run(
      `ALTER TABLE grown DROP login, ${[0, 1, 2, 3].map((at) => `DROP remark_${at}, DROP seen_${at}`)}, DROP seen_4`,
    );
    expect(await encrypt({ ...on('grown'), split: 'all', maxLhs: 'auto' })).toMatchObject({ maxLhs: null });
    await owner.run(
      'INSERT INTO grown SELECT (jsonb_populate_record(NULL::grown, to_jsonb(w))).* FROM wide w WHERE id > 20',
    );
    expect(await sync(on('grown'))).toMatchObject({
      mode: 'full',
      reason: 'outgrown-exactness',
      maxLhs: expect.any(Number),
    });
  });

  it('shows its bound in place, and comes back', async () => {
    const here = { source: owner.url, keyFile: world.keyFile, table: 'reordered' };
    const before = await owner.cells('TABLE reordered');
    await encrypt({ ...here, inPlace: true, maxLhs: 2 });
    expect(await discover(here)).toMatchObject({
      maxLhs: 2,
      fds: expect.arrayContaining([{ lhs: ['tariff'], rhs: 'fee' }]),
    });
    expect(await verify(here)).toMatchObject({ ok: true });
    await decrypt({ ...here, inPlace: true });
    expect(await owner.cells('TABLE reordered')).toEqual(before);
  });
});

describe('a bound is never silent:', async () => {
  await owner.run(peopleSql('people'));
  await encrypt({ ...on('people'), maxLhs: 1 });
  const theirs = { table: 'f2_encrypted.people', db: provider.url };

  it('status, the ledger and the audit show it', async () => {
    expect((await status(world.common)).tables).toContainEqual(
      expect.objectContaining({ table: 'public.people', maxLhs: 1 }),
    );
    expect((await cli(['status', '--source', owner.url])).stdout).toMatch(/public\.people .* up to 1 column/);
    expect(await owner.column(`SELECT max_lhs FROM f2.runs WHERE source_table = 'people'`)).toEqual([1]);
    expect(await audit({ ...on('people'), review: true })).toMatchObject({
      ok: true,
      maxLhs: 1,
      review: { keys: [['id']] },
    });
  });

  it.each(['memory', 'sql'] as const)('discover stops at it, with no key, by the %s engine', async (engine) => {
    const { fds, keys } = await discover({ source: owner.url, table: 'people', maxLhs: 1 });
    expect(await discover({ ...theirs, engine, maxLhs: 3, normalize: true })).toMatchObject({
      maxLhs: 1,
      fds,
      keys,
      warnings: namesBound,
    });
  });

  it('a reader of the table alone finds it in the rows, or is refused', async () => {
    const analyst = await createRole('analyst');
    await provider.run(
      `GRANT USAGE ON SCHEMA f2_encrypted TO ${analyst}; GRANT SELECT (id, zip) ON f2_encrypted.people TO ${analyst}`,
    );
    const asked = { ...theirs, db: provider.as(analyst), columns: ['id', 'zip'] };
    await expect(discover(asked)).rejects.toMatchObject(refusal('BOUND_UNREADABLE', /Grant it SELECT/));
    await provider.run(`GRANT SELECT ON f2_encrypted.people TO ${analyst}`);
    expect(await discover(asked)).toMatchObject({ maxLhs: 1 });
  });

  it('a longer claim is not vouched for', async () => {
    const { fds } = await discover(theirs);
    const longer = { lhs: ['city', 'name'], rhs: 'zip' };
    expect(await verify({ ...on('people'), claims: [...fds, longer] })).toMatchObject({
      ok: true,
      claims: { false: [], missing: [], notVouchedFor: { fds: [longer] }, maxLhs: 1 },
    });
    expect(await verify({ ...on('people'), claims: [...fds, { lhs: ['city'], rhs: 'zip' }] })).toMatchObject({
      ok: false,
    });
  });

  it('it outlasts a new key, and the provider cannot change it', async () => {
    const { keyFile } = keygen({ keyFile: `${world.folder}/new.key` });
    await rotateKey({ ...world.common, newKeyFile: keyFile });
    expect(await discover(theirs)).toMatchObject({ maxLhs: 1 });
    await provider.run(`UPDATE f2_encrypted._f2_manifest SET body = set_byte(body, 1, 0) WHERE table_name = 'people'`);
    expect(await verify({ ...on('people'), keyFile })).toMatchObject({ ok: false, problems: [{ code: 'TAMPERED' }] });
  });
});
