import { existsSync } from 'node:fs';
import { beforeEach, describe, expect, it } from 'vitest';
import { decrypt, discover, encrypt, F2Error, sync, verify } from '../../../src/index.js';
import { openManifest } from '../../../src/core/format/manifest/manifest.js';
import { MasterKey } from '../../../src/core/format/manifest/master-key.js';
import { readTextFile } from '../../../src/core/text-file.js';
import { createWorld, peopleSql } from '../../support/world.js';
import path from 'node:path';
import fc from 'fast-check';

const { owner, provider, on, folder, keyFile } = await createWorld();
const T = 'f2_encrypted.people';
const MANIFEST = `f2_encrypted._f2_manifest`;
const OURS = `table_name = 'people'`;
const PLACE = { schema: 'f2_encrypted', name: 'people' };
const NO_COPY = `UPDATE ${T} SET _f2_manifest = NULL`;
const flip = (column: string) =>
  `${column} = set_byte(${column}, length(${column}) - 1, get_byte(${column}, length(${column}) - 1) # 1)`;

await owner.run(`${peopleSql('people')}; ${peopleSql('twin')}`);
await encrypt(on('twin'));
await encrypt(on('people'));
await provider.run(
  `CREATE TABLE old_rows AS TABLE ${T}; CREATE TABLE old_manifest AS SELECT * FROM ${MANIFEST} WHERE ${OURS}`,
);
const { runId } = await encrypt(on('people'));
await provider.run(
  `CREATE TABLE good_rows AS TABLE ${T}; CREATE TABLE good_manifest AS SELECT * FROM ${MANIFEST} WHERE ${OURS}`,
);
const serve = (rows: string, manifest: string) =>
  `DROP TABLE IF EXISTS ${T}; CREATE TABLE ${T} AS TABLE ${rows}; DELETE FROM ${MANIFEST} WHERE ${OURS}; INSERT INTO ${MANIFEST} TABLE ${manifest}`;
const added = await owner.value('SELECT min(row_id) FROM f2.added_records WHERE run_id = $1', [runId]);

beforeEach(() => provider.run(serve('good_rows', 'good_manifest')));

it.each([
  ['a flipped bit in a cell', `UPDATE ${T} SET ${flip('city')} WHERE _f2_row = 5`],
  ['a flipped bit in an added row', `UPDATE ${T} SET ${flip('name')} WHERE _f2_row = ${added}`],
  ['a flipped bit in a seal', `UPDATE ${T} SET ${flip('_f2_seal')} WHERE _f2_row = 5`],
  ['a NULL cell', `UPDATE ${T} SET city = NULL WHERE _f2_row = 5`],
  ['a NULL seal', `UPDATE ${T} SET _f2_seal = NULL WHERE _f2_row = 5`],
  ['a shortened cell', `UPDATE ${T} SET city = substr(city, 2) WHERE _f2_row = 5`],
  ['a huge cell', `UPDATE ${T} SET city = repeat('x', 5000000)::bytea WHERE _f2_row = 5`],
  ['cells swapped between columns', `UPDATE ${T} SET id = zip, zip = id WHERE _f2_row = 5`],
  [
    'cells swapped between rows',
    `UPDATE ${T} t SET id = (SELECT id FROM good_rows g WHERE g._f2_row = 3 - t._f2_row) WHERE _f2_row < 3`,
  ],
  ['swapped row numbers', `UPDATE ${T} SET _f2_row = 3 - _f2_row WHERE _f2_row < 3`],
  [
    'swapped column names',
    `ALTER TABLE ${T} RENAME id TO x; ALTER TABLE ${T} RENAME zip TO id; ALTER TABLE ${T} RENAME x TO zip`,
  ],
  ['a dropped row', `DELETE FROM ${T} WHERE _f2_row = 5`],
  ['a dropped added row', `DELETE FROM ${T} WHERE _f2_row = ${added}`],
  ['no rows', `TRUNCATE ${T}`],
  ['a repeated row', `INSERT INTO ${T} SELECT * FROM good_rows WHERE _f2_row = 5`],
  [
    'one row in the place of another',
    `DELETE FROM ${T} WHERE _f2_row = 6; INSERT INTO ${T} SELECT * FROM good_rows WHERE _f2_row = 5`,
  ],
  ["an earlier run's cell", `UPDATE ${T} SET city = (SELECT city FROM old_rows WHERE _f2_row = 5) WHERE _f2_row = 5`],
  [
    "an earlier run's row",
    `DELETE FROM ${T} WHERE _f2_row = 5; INSERT INTO ${T} SELECT * FROM old_rows WHERE _f2_row = 5`,
  ],
  ["an earlier run's manifest, with no copy of the right one", `${serve('good_rows', 'old_manifest')}; ${NO_COPY}`],
  ["an earlier run's rows", serve('old_rows', 'good_manifest')],
  [
    "another table's rows and manifest",
    `CREATE TEMP VIEW theirs AS SELECT 'people', format, run_id, key_id, wrapped_key, body FROM ${MANIFEST} WHERE table_name = 'twin'; ${serve('f2_encrypted.twin', 'theirs')}`,
  ],
  ['a dropped column', `ALTER TABLE ${T} DROP city`],
  ['a column of another type', `ALTER TABLE ${T} ALTER city TYPE text`],
  ['a dropped table', `DROP TABLE ${T}`],
  ['a dropped manifest and copy', `DELETE FROM ${MANIFEST} WHERE ${OURS}; ${NO_COPY}`],
  ...['body', 'wrapped_key', 'key_id'].map((column) => [
    `a flipped bit in the manifest's ${column}`,
    `UPDATE ${MANIFEST} SET ${flip(column)} WHERE ${OURS}`,
  ]),
  ["the manifest's run", `UPDATE ${MANIFEST} SET run_id = gen_random_uuid() WHERE ${OURS}`],
  ["the manifest's format", `UPDATE ${MANIFEST} SET format = 1 WHERE ${OURS}`],
])('%s fails decrypt and verify, and nothing is restored', async (_, change) => {
  await provider.run(change);
  const output = path.join(folder, 'never.csv');
  for (const place of [{ into: 'never' }, { output }]) {
    await expect(decrypt({ ...on('people'), ...place })).rejects.toMatchObject({ code: 'TAMPERED', exitCode: 1 });
  }
  expect([await owner.has('never'), existsSync(output)]).toEqual([false, false]);
  expect(await verify(on('people'))).toMatchObject({ ok: false, problems: [{ code: 'TAMPERED' }] });
});

it.each([
  ["an earlier run's manifest", serve('good_rows', 'old_manifest'), /copy that they carry/],
  ['a dropped manifest', `DELETE FROM ${MANIFEST} WHERE ${OURS}`, /copy that they carry/],
  ['an extra column', `ALTER TABLE ${T} ADD extra bytea`, /did not write.*extra/],
])('with %s the latest rows still come back whole, and a warning says what is odd', async (_, change, warning) => {
  await provider.run(change);
  await owner.run('DROP TABLE IF EXISTS whole');
  expect(await decrypt({ ...on('people'), into: 'whole' })).toMatchObject({
    runId,
    warnings: [expect.stringMatching(warning)],
  });
  expect(await owner.cells('TABLE whole')).toEqual(await owner.cells('TABLE people'));
  expect(await verify(on('people'))).toMatchObject({ ok: true, warnings: [expect.stringMatching(warning)] });
});

it.each([
  ['removed', NO_COPY],
  ['changed', `UPDATE ${T} SET ${flip('_f2_manifest')} WHERE _f2_manifest IS NOT NULL`],
])("verify fails if the rows' copy of the manifest is %s", async (_, change) => {
  await provider.run(change);
  expect(await verify(on('people'))).toMatchObject({ ok: false, problems: [{ code: 'TAMPERED' }] });
});

it('rows in another physical order are no tampering', async () => {
  await provider.run(`TRUNCATE ${T}; INSERT INTO ${T} SELECT * FROM good_rows ORDER BY city`);
  expect(await verify(on('people'))).toMatchObject({ ok: true, problems: [] });
});

it('a whole older version fails verify and decrypt, and only a salvage reads it', async () => {
  await provider.run(serve('old_rows', 'old_manifest'));
  expect(await verify(on('people'))).toMatchObject({
    ok: false,
    checks: { seals: 'passed' },
    problems: [{ code: 'OUTDATED_VERSION' }],
  });
  for (const ledger of [undefined, false] as const)
    await expect(decrypt({ ...on('people'), into: 'older', ledger })).rejects.toMatchObject({
      code: 'OUTDATED_VERSION',
    });
  const salvaged = await decrypt({ ...on('people'), into: 'older', salvage: true });
  expect(salvaged.warnings).toEqual([expect.stringContaining('which is not how version')]);
});

it('a row that a sync deleted cannot be brought back', async () => {
  await owner.run(peopleSql('synced'));
  await encrypt({ ...on('synced'), split: 'all' });
  await provider.run('CREATE TABLE before_sync AS TABLE f2_encrypted.synced');
  await owner.run('UPDATE synced SET id = 999 WHERE id = 1');
  expect(await sync(on('synced'))).toMatchObject({ mode: 'delta', inserted: 1, deleted: 1 });
  await provider.run('TRUNCATE f2_encrypted.synced; INSERT INTO f2_encrypted.synced TABLE before_sync');
  expect(await verify(on('synced'))).toMatchObject({ problems: [{ code: 'TAMPERED' }] });

  await owner.run('UPDATE synced SET id = 998 WHERE id = 2');
  await expect(sync(on('synced'))).rejects.toMatchObject({ code: 'TAMPERED' });
});

it('no damaged manifest opens, and damage to one field is never taken for a wrong key', async () => {
  const key = MasterKey.parse(readTextFile(keyFile, 'key'), 'the test');
  const [good] = await provider.rows(
    'SELECT format, run_id AS "runId", key_id AS "keyId", wrapped_key AS "wrappedKey", body FROM good_manifest',
  );
  expect(openManifest(good, PLACE, key, 'people').manifest.runId).toBe(runId);
  const field = fc.constantFrom('keyId', 'wrappedKey', 'body');
  const property = fc.property(
    field,
    fc.nat(),
    fc.nat(5000),
    fc.uint8Array({ maxLength: 4 }),
    (name, at, removed, inserted) => {
      const start = at % good[name].length;
      const damaged = Buffer.concat([good[name].subarray(0, start), inserted, good[name].subarray(start + removed)]);
      fc.pre(!damaged.equals(good[name]));
      expect(() => openManifest({ ...good, [name]: damaged }, PLACE, key, 'people')).toThrow(
        expect.objectContaining({ code: 'TAMPERED' }),
      );
    },
  );
  fc.assert(property, { seed: 1, numRuns: 1000 });
  expect(() => openManifest({ ...good, format: 5, body: Buffer.alloc(99) }, PLACE, key, 'people')).toThrow(
    /Upgrade f2-pg/,
  );
  expect(() => openManifest(good, PLACE, MasterKey.generate(), 'people')).toThrow(F2Error);
});

describe('a source that has changed is reported as that:', () => {
  it.each([
    ['one cell', `UPDATE changing SET name = 'other' WHERE id = 9`],
    ['a repeated row', 'INSERT INTO changing SELECT * FROM changing WHERE id = 9'],
    ['a new column', 'ALTER TABLE changing ADD extra int'],
    ['no table', 'DROP TABLE changing'],
  ])('%s', async (_, change) => {
    await owner.run(`DROP TABLE IF EXISTS changing; ${peopleSql('changing')}`);
    await encrypt(on('changing'));
    await owner.run(change);
    expect(await verify(on('changing'))).toMatchObject({
      ok: false,
      checks: { seals: 'passed' },
      problems: [{ code: 'SOURCE_CHANGED' }],
    });
    expect(await verify({ ...on('changing'), storedOnly: true })).toMatchObject({ ok: true });
  });
});

describe("a provider's claims", () => {
  it('pass when they are what discover gives', async () => {
    const claims = await discover({ db: provider.url, table: T });
    expect(await verify({ ...on('people'), claims })).toMatchObject({ ok: true, checks: { claims: 'passed' } });
  });

  it('are listed where they are false or missing', async () => {
    const { fds, keys } = await discover({ db: provider.url, table: T });
    const wrong = [
      { lhs: ['city'], rhs: 'zip' },
      { lhs: ['absent'], rhs: 'zip' },
    ];
    const trueButNotMinimal = { lhs: ['name', 'zip'], rhs: 'city' };
    const claims = {
      fds: [...fds.filter(({ lhs }) => lhs.join() !== 'zip'), ...wrong, trueButNotMinimal],
      keys: [...keys.slice(1), ['zip']],
    };
    expect(await verify({ ...on('people'), claims })).toMatchObject({
      ok: false,
      claims: {
        false: wrong,
        missing: [{ lhs: ['zip'], rhs: 'city' }],
        falseKeys: [['zip']],
        missingKeys: [['id']],
        unknownColumns: ['absent'],
      },
    });
  });

  it('are refused if malformed', async () => {
    await expect(verify({ ...on('people'), claims: [{ lhs: 'zip' }] as never })).rejects.toMatchObject({
      code: 'INVALID_CLAIMS',
      message: expect.stringContaining('fds.0.lhs'),
    });
  });
});
