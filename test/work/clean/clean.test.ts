import { readFileSync, statSync, writeFileSync } from 'node:fs';
import path from 'node:path';
import { expect, it } from 'vitest';
import { clean, type CleanOptions } from '../../../src/index.js';
import { cli } from '../../support/cli.js';
import { createDatabase, createRole, type Db } from '../../support/database.js';
import { refusal, scratchFolder } from '../../support/world.js';

const owner = await createDatabase('owner');
const folder = scratchFolder();
const script = path.join(folder, 'repairs.sql');
const rulesFrom = (lhs: string, ...targets: string[]) => targets.map((rhs) => ({ lhs: [lhs], rhs }));
const ZIP_RULES = rulesFrom('zip', 'city', 'region');

/** 20 zips of 10 rows each. Row 3 has a wrong city, and row 4 a wrong city and no region. */
const placesSql = (table: string) => `
  CREATE TABLE ${table} AS
  SELECT n AS id, n % 20 AS zip, CASE WHEN n IN (3, 4) THEN 'typo' ELSE 'city ' || n % 20 END AS city,
    CASE WHEN n <> 4 THEN 'region ' || n % 5 END AS region
  FROM generate_series(1, 200) AS n`;
const wrongPlaces = (table: string) =>
  owner.count(`${table} WHERE (city, region) IS DISTINCT FROM ('city ' || zip, 'region ' || zip % 5)`);

async function propose(table: string, claims: CleanOptions['claims'] = ZIP_RULES, db: Db = owner) {
  const result = await clean({ source: db.url, table, claims, sql: script });
  const text = readFileSync(script, 'utf8');
  return { ...result, text, updates: text.match(/^UPDATE.*/gm) ?? [] };
}

it('it reports each suspect, changes nothing, and its script leaves a cell that has changed since', async () => {
  await owner.run(`${placesSql('keyed')}; ALTER TABLE keyed ADD PRIMARY KEY (id)`);
  const { suspects, key, rules, columns, text, updates } = await propose('keyed');
  expect(key).toEqual(['id']);
  const rules4 = (support: number, rows: number) => ({
    key: { id: '4' },
    rules: [{ lhs: ['zip'], support, rows }],
    given: { zip: '4' },
  });
  expect(suspects.slice(1)).toEqual([
    { ...rules4(9, 10), column: 'city', value: 'typo', likely: 'city 4' },
    { ...rules4(9, 9), column: 'region', value: null, likely: 'region 4' },
  ]);
  expect(rules[0]).toMatchObject({ verdict: 'kept', rows: 200, violations: 2, suspects: 2 });
  expect(columns).toEqual([
    { name: 'city', suspects: 2 },
    { name: 'region', suspects: 1 },
  ]);
  expect(updates[0]).toBe(`UPDATE "public"."keyed" SET "city" = 'city 3' WHERE "id" = '3' AND "city" = 'typo';`);
  expect(statSync(script).mode & 0o777).toBe(0o600);
  expect(await wrongPlaces('keyed')).toBe(2);

  await owner.run(`UPDATE keyed SET city = 'newer' WHERE id = 4`);
  await owner.run(text);
  expect(await owner.column(`SELECT city || ', ' || region FROM keyed WHERE id IN (3, 4) ORDER BY id`)).toEqual([
    'city 3, region 3',
    'newer, region 4',
  ]);
});

it('the script makes all its repairs or none', async () => {
  await owner.run(`${placesSql('checked')}; ALTER TABLE checked ADD CHECK (id <> 4 OR region IS NULL)`);
  await expect(owner.run((await propose('checked')).text)).rejects.toThrow('check constraint');
  await owner.run('ROLLBACK');
  expect(await wrongPlaces('checked')).toBe(2);
});

it('rows are found with no key, among duplicates, and after the table is rewritten', async () => {
  await owner.run(`${placesSql('loose')}; CREATE TABLE twins AS SELECT zip, city, region FROM loose`);
  await owner.run(`INSERT INTO twins SELECT zip, city, region FROM loose WHERE id = 3`);
  for (const [table, key, statements] of [
    ['loose', ['id'], 3],
    ['twins', ['zip', 'city', 'region'], 2],
  ] as const) {
    const proposed = await propose(table);
    expect([proposed.key, proposed.updates.length]).toEqual([key, statements]);
    await owner.run(`UPDATE ${table} SET zip = zip`);
    await owner.run(proposed.text);
    expect(await wrongPlaces(table)).toBe(0);
  }
});

it('a large table with no key is repaired by ctid, in all its partitions', async () => {
  await owner.run(`
    CREATE TABLE large (zip int, city text) PARTITION BY HASH (zip);
    CREATE TABLE large_0 PARTITION OF large FOR VALUES WITH (MODULUS 2, REMAINDER 0);
    CREATE TABLE large_1 PARTITION OF large FOR VALUES WITH (MODULUS 2, REMAINDER 1);
    INSERT INTO large SELECT n / 22, CASE WHEN n % 11 = 0 THEN 'typo ' || n ELSE 'city ' || n / 22 END
    FROM generate_series(0, 48399) AS n`);
  const { text, updates } = await propose('large', rulesFrom('zip', 'city'));
  expect([updates.length, updates[0]]).toEqual([4400, expect.stringContaining('WHERE ctid = ')]);
  await owner.run(text);
  expect(await owner.count(`large WHERE city <> 'city ' || zip`)).toBe(0);
});

it('names and values stay text in the script, the page, the terminal and the table', async () => {
  const hostile = `'); DROP TABLE x; --\n\\! echo\t</td><script>alert(1)</script>\u001b[2J$$ :name 😀\\`;
  const [table, column] = [`"a""\n;b"`, '<i>"\n__proto__'];
  await owner.run(`CREATE TABLE ${table} (id text PRIMARY KEY, "__proto__" int, "<i>""\n__proto__" text)`);
  await owner.run(
    `INSERT INTO ${table} SELECT $1 || n, n % 5, CASE n WHEN 1 THEN $1 || $1 WHEN 2 THEN '\\N' WHEN 3 THEN '' ELSE $1 || n % 5 END
     FROM generate_series(1, 100) AS n`,
    [hostile],
  );
  const reader = await createRole('reader');
  await owner.run(`ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO ${reader}`);
  const [claims, page] = [path.join(folder, 'claims.json'), path.join(folder, 'page.html')];
  writeFileSync(claims, JSON.stringify({ nearFds: rulesFrom('__proto__', column) }));
  const args = ['clean', table, '--source', owner.url, '--claims', claims];
  const { status, stdout } = await cli([...args, '--sql', script, '--html', page, '--into', 'listed']);
  expect([status, stdout.includes('\u001b')]).toEqual([0, false]);
  expect(readFileSync(page, 'utf8')).toContain('&#60;script&#62;');
  expect(readFileSync(page, 'utf8')).not.toMatch(/<script|<i>"/);
  expect(
    await owner.rows(`SELECT key ->> 'id' AS id, value, likely, given ->> '__proto__' AS given FROM listed`),
  ).toEqual(
    [hostile + hostile, '\\N', ''].map((value, at) => ({
      id: hostile + (at + 1),
      value,
      likely: hostile + (at + 1),
      given: `${at + 1}`,
    })),
  );
  expect(await owner.value(`SELECT has_table_privilege($1, 'listed', 'SELECT')`, [reader])).toBe(false);
  expect(await cli([...args, '--into', 'listed'])).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('ALREADY_EXISTS'),
  });

  await owner.run('SET standard_conforming_strings = off');
  await owner.run(readFileSync(script, 'utf8'));
  await owner.run('RESET ALL');
  expect(await owner.count(`(SELECT DISTINCT "__proto__", "<i>""\n__proto__" FROM ${table}) AS pairs`)).toBe(5);
});

it('values of any type are repaired under any session settings, but never a key or a generated column', async () => {
  await owner.run(`
    CREATE TYPE pair AS (a int, b int);
    CREATE TABLE typed (id int, part int, zip int, doc json, at timestamptz, amount numeric, ratio float8, bytes bytea, span interval,
      pair pair, list int[], twice numeric GENERATED ALWAYS AS (2 * amount) STORED, PRIMARY KEY (id, part));
    INSERT INTO typed SELECT n, n % 10, n % 10, json_build_array(k), timestamptz '2024-02-01 Z' + k * interval '1 day', k, k / 3.0::float8,
      int4send(k), k * interval '-1 day 2 hours', (k, NULL)::pair, ARRAY[k, NULL]
    FROM generate_series(1, 200) AS n, LATERAL (SELECT n % 10 AS k) AS entity;
    CREATE TABLE typed_before AS TABLE typed;
    UPDATE typed SET doc = '{}' WHERE id = 1; UPDATE typed SET at = '2020-03-04 Z' WHERE id = 2;
    UPDATE typed SET amount = 3.0 WHERE id = 3; UPDATE typed SET ratio = 1 / 7.0 WHERE id = 4;
    UPDATE typed SET bytes = 'x' WHERE id = 5; UPDATE typed SET span = '-5 days 1 hour' WHERE id = 6;
    UPDATE typed SET pair = (NULL, NULL) WHERE id = 7; UPDATE typed SET pair = NULL WHERE id = 8; UPDATE typed SET list = '{}' WHERE id = 9`);
  const targets = ['doc', 'at', 'amount', 'ratio', 'bytes', 'span', 'pair', 'list', 'twice', 'part'];
  const { text, rules } = await propose('typed', rulesFrom('zip', ...targets));
  expect(rules.flatMap(({ rhs, verdict }) => (verdict === 'unchangeable' ? rhs : []))).toEqual(['twice', 'part']);
  await owner.run(
    `SET DateStyle = 'SQL, DMY'; SET TimeZone = 'Asia/Tokyo'; SET IntervalStyle = sql_standard; SET extra_float_digits = -3; SET bytea_output = escape`,
  );
  await owner.run(`${text} RESET ALL`);
  expect(await owner.cells('TABLE typed ORDER BY id')).toEqual(await owner.cells('TABLE typed_before ORDER BY id'));
});

it.each(['LATIN1', 'SQL_ASCII'])('bytes survive in a %s database', async (encoding) => {
  const db = await createDatabase('encoded', `ENCODING '${encoding}' LOCALE 'C'`);
  await db.run(`
    CREATE TABLE t AS SELECT n AS id, n % 5 AS zip, CASE n WHEN 1 THEN E'caf\\350' ELSE E'caf\\351 ' || n % 5 END AS city
    FROM generate_series(1, 100) AS n`);
  await db.run((await propose('t', rulesFrom('zip', 'city'), db)).text);
  expect(await db.cells('SELECT city FROM t WHERE id = 1', encoding)).toEqual([['caf\xe9 1']]);
});

it('a false claim, no claim, and a table with no rows give a script that does nothing', async () => {
  await owner.run(`${placesSql('honest')}; CREATE TABLE hollow (LIKE honest)`);
  const lie = await propose('honest', [{ lhs: ['region'], rhs: 'city', strength: 0.99 }]);
  expect(lie.rules).toMatchObject([{ verdict: 'overstated', claimed: 0.99 }]);
  expect(lie.warnings).toEqual([expect.stringContaining('claims are false')]);
  for (const { suspects, updates } of [lie, await propose('honest', []), await propose('hollow')])
    expect([suspects, updates]).toEqual([[], []]);
});

it('weak rules vote only if they were asked for, and the owner has the last word', async () => {
  await owner.run(`${placesSql('noisy')}; UPDATE noisy SET city = 'typo ' || id WHERE id % 7 < 2`);
  const nearFds = [{ lhs: ['zip'], rhs: 'city', strength: 0.5 }];
  const attempt = (stated?: number, minStrength?: number) =>
    clean({ source: owner.url, table: 'noisy', claims: { nearFds, minStrength: stated }, minStrength });
  expect(await attempt()).toMatchObject({ rules: [{ verdict: 'weak' }], warnings: [] });
  expect(await attempt(0.4)).toMatchObject({
    rules: [{ verdict: 'kept' }],
    warnings: [expect.stringContaining('as weak as 0.4')],
  });
  expect(await attempt(0.4, 0.8)).toMatchObject({ rules: [{ verdict: 'weak' }], suspects: [] });
  expect(await attempt(undefined, 0.4)).toMatchObject({ rules: [{ verdict: 'kept' }], warnings: [] });
});

it('a view is repaired if it takes updates and gets a warning if not, and a ciphertext is refused', async () => {
  await owner.run(
    `${placesSql('under')}; CREATE VIEW simple AS TABLE under; CREATE VIEW merged AS SELECT DISTINCT * FROM under`,
  );
  expect((await propose('merged')).warnings).toEqual([expect.stringContaining('takes no UPDATE')]);
  const { text, warnings } = await propose('simple');
  await owner.run(text);
  expect([warnings, await wrongPlaces('under')]).toEqual([[], 0]);
  await owner.run('ALTER TABLE under ADD _f2_seal bytea');
  await expect(propose('under')).rejects.toMatchObject(refusal('RESERVED_COLUMN', /needs the plaintext/));
});

it('the text shows where two long values differ', async () => {
  await owner.run(`${placesSql('wordy')}; UPDATE wordy SET city = repeat('long ', 20) || city`);
  const claims = path.join(folder, 'wordy.json');
  writeFileSync(claims, JSON.stringify(ZIP_RULES));
  const { stdout } = await cli(['clean', 'wordy', '--source', owner.url, '--claims', claims]);
  expect(stdout).toMatch(/"…[a-z ]+typo" +"…[a-z ]+city 3"/);
});

it('claims that are malformed or for another table are refused, and so is a table past the memory limit', async () => {
  await owner.run(placesSql('own'));
  const attempt = (claims: unknown, more = {}) =>
    clean({ source: owner.url, table: 'own', claims: claims as never, ...more });
  const broken = path.join(folder, 'broken.json');
  writeFileSync(broken, '{"nearFds": [');
  const elsewhere = { table: 'f2_encrypted.other', nearFds: ZIP_RULES };
  for (const [claims, message] of [
    [broken, /is not JSON/],
    [{ fds: [] }, /no list of near FDs.*--near/],
    [[{ lhs: 'zip', rhs: 'city' }], /malformed at nearFds\.0\.lhs/],
    [[{ lhs: ['zip'], rhs: 'city', strength: 7 }], /malformed at nearFds\.0\.strength/],
    [rulesFrom('zip', 'zip'), /both sides/],
    [rulesFrom('zip', 'brewery'), /another table: public\.own has no column "brewery"/],
    [elsewhere, /another table.*f2_encrypted\.other.*--as/],
  ] as const)
    await expect(attempt(claims)).rejects.toMatchObject(refusal('INVALID_CLAIMS', message));
  expect((await attempt(elsewhere, { as: 'other' })).suspects).toHaveLength(3);

  await owner.run('INSERT INTO own SELECT 1, 1 FROM generate_series(1, 7000)');
  await expect(attempt(ZIP_RULES, { memoryLimit: 1 })).rejects.toMatchObject(
    refusal('TABLE_EXCEEDS_MEMORY', /--memory-limit/),
  );
});
