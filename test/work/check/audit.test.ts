import { readFileSync, writeFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { audit, decrypt, encrypt, plan, verify } from '../../../src/index.js';
import { rescan } from '../../../src/work/plan/scan.js';
import { cellAt } from '../../../src/core/rows/row-batch.js';
import { PlanBuilder } from '../../../src/core/scheme/plan-builder.js';
import { cli } from '../../support/cli.js';
import { encryptAltered } from '../../support/custom-plan.js';
import { createDatabase } from '../../support/database.js';
import { createWorld, peopleSql } from '../../support/world.js';
import path from 'node:path';

const { owner, provider, on, flags, folder } = await createWorld();
await owner.run(
  `CREATE TABLE skewed AS SELECT (ARRAY['a', 'a', 'a', 'a', 'a', 'a', 'b', 'b', 'b', 'c'])[n % 10 + 1] AS grade, n AS id FROM generate_series(1, 100) AS n`,
);

/** Stores a table with genuine seals, but with one ciphertext for each value of its first column, and no added row. */
function storeDeterministically(table: string) {
  return encryptAltered(on(table), async (prepared, job) => {
    const values: string[] = [];
    for await (const batch of rescan(job, prepared.scan))
      for (let row = 0; row < batch.rowCount; row++) values.push(cellAt(batch, row, 0).toString());
    const weak = new PlanBuilder();
    const set = weak.addSet({ set: 1n, columns: [0] });
    const pieces = new Map([...new Set(values)].map((value, index) => [value, weak.addPiece(set, index, 0)]));
    values.forEach((value, row) => weak.carry(row, pieces.get(value)!));
    return { plan: weak.build(Int32Array.from(values.keys())) };
  });
}

it('a sound table passes, beside what deterministic encryption would give away', async () => {
  const { added } = await encrypt({ ...on('skewed'), maxOverhead: 'none' });
  const result = await audit(on('skewed'));
  expect(result).toMatchObject({ ok: true, alpha: 0.2, added });
  expect(result.columns[0]).toMatchObject({ blindGuess: 0.6, deterministic: { bestGuess: 1, recovered: 1 } });
  expect(result.columns[0].repeatedGuess).toBeGreaterThan(0);
  expect(result.columns[0].patternGuess).toBeLessThanOrEqual(0.2);
  expect(result.remedy).toBeUndefined();
  expect(await audit({ ...on('skewed'), alpha: 0.05 })).toMatchObject({
    ok: false,
    remedy: expect.stringContaining('Encrypt it again, with --alpha 0.05'),
  });
});

it('a deliberately weak table fails, and exits 1', async () => {
  await storeDeterministically('skewed');
  expect(await provider.count('(SELECT DISTINCT grade FROM f2_encrypted.skewed) AS kinds')).toBe(3);
  const { status, json } = await cli(['audit', 'skewed', ...flags, '--json']);
  expect([status, json()]).toMatchObject([
    1,
    { ok: false, columns: [{ name: 'grade', ok: false, bestGuess: 1, recovered: 1 }, { ok: true }] },
  ]);
});

it('a table whose rows join pieces passes by frequency, fails by pattern, and is sound once encrypted again', async () => {
  const read = (file: string) => readFileSync(new URL(`../../fixtures/${file}`, import.meta.url), 'utf8');
  const db = await createDatabase('joined');
  await db.run(read('joined-pieces.sql'));
  const keyFile = path.join(folder, 'test-only.key');
  writeFileSync(keyFile, read('format-1/test-only.key'), { mode: 0o600 });
  const options = { source: db.url, keyFile, table: 'enrolments' };

  const { ok, alpha, columns } = await audit(options);
  expect(ok).toBe(false);
  for (const column of columns) expect(column.repeatedGuess).toBeLessThanOrEqual(alpha);
  expect(columns[0]).toMatchObject({ ok: false, patternGuess: 1, bestGuess: 1 });
  expect(columns[0].patternRecovered).toBeGreaterThan(2 * columns[0].recovered);

  const file = path.join(folder, 'joined.html');
  const { status, stdout } = await cli([
    'audit',
    'enrolments',
    '--source',
    db.url,
    '--key-file',
    keyFile,
    '--html',
    file,
  ]);
  expect(status).toBe(1);
  for (const text of [stdout, readFileSync(file, 'utf8')])
    expect(text).toMatch(/NOT hid[^]*can guess \d+ repeated ciphertexts at over alpha.\sEncrypt it again/);

  await decrypt({ ...options, into: 'again' });
  expect((await encrypt({ ...options, table: 'again', alpha, maxOverhead: 'none' })).groups.kept).toBeGreaterThan(0);
  expect(await audit({ ...options, table: 'again' })).toMatchObject({ ok: true });
});

it('verify notices a table whose seals are good but whose FDs are wrong', async () => {
  await owner.run('CREATE TABLE lossy AS SELECT n % 4 AS a, n % 2 AS b FROM generate_series(1, 20) AS n');
  await storeDeterministically('lossy');
  expect(await verify(on('lossy'))).toMatchObject({
    ok: false,
    checks: { seals: 'passed', source: 'passed', dependencies: 'failed' },
  });
});

it('plan foresees the frequencies that audit then measures, and that SQL counts', async () => {
  await owner.run(peopleSql('people'));
  const { review } = await plan({ ...on('people'), review: true });
  await encrypt(on('people'));
  expect((await audit({ ...on('people'), review: true })).review).toEqual(review);
  const counted = (from: string) =>
    `SELECT n::int AS frequency, count(*)::int AS values FROM (SELECT count(*) AS n FROM ${from} GROUP BY city) AS c GROUP BY n ORDER BY n`;
  expect(review!.frequencies[2]).toEqual({
    column: 'city',
    before: await owner.rows(counted('people')),
    after: await provider.rows(counted('f2_encrypted.people')),
  });
});

it.each(['plan', 'audit'])(
  '%s --html writes one page with no value, no script and no outside link',
  async (command) => {
    await owner.run(
      `DROP TABLE IF EXISTS marked; ${peopleSql('marked')}; ALTER TABLE marked RENAME name TO "<script>alert(1)</script>"`,
    );
    await encrypt(on('marked'));
    const file = path.join(folder, `${command}.html`);
    expect(await cli([command, 'marked', ...flags, '--html', file])).toMatchObject({ status: 0 });
    const page = readFileSync(file, 'utf8');
    expect(page.match(/<svg/g)).toHaveLength(10);
    expect(page).toContain('{zip} -&#62; city');
    expect(page).toContain('&#60;script&#62;alert(1)');
    expect(page).not.toMatch(/secret name|city \d|NZ|<script|https?:|src=|href=|NaN/);
  },
);
