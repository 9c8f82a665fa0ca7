import fc from 'fast-check';
import { expect, it } from 'vitest';
import { keygen, rotateKey, verify } from '../../../src/index.js';
import { cli } from '../../support/cli.js';
import { admin, createRole, Db } from '../../support/database.js';
import { relatedTablesSql } from '../../support/related-tables.js';
import { scene } from './support.js';

const reader = await createRole('reader');
const version = Number(await (await admin()).value('SHOW server_version_num'));
const related = () => scene(relatedTablesSql(reader, version));
const SET_ASIDE = /f2-pg: .* is set aside while a table that it needs is encrypted/;

it('lists the dependents without --cascade, and when it asks', async () => {
  const { db, common, encrypt, expectAsBefore } = await related();
  const listed = /(?=[^]*players_team_fkey)(?=[^]*view reports\.large)[^]*policy real_teams/;
  await expect(encrypt('teams', { cascade: false })).rejects.toMatchObject({
    code: 'HAS_DEPENDENTS',
    message: expect.stringMatching(new RegExp(`${listed.source}[^]*--cascade`)),
  });
  const flags = ['--in-place', '--cascade', '--source', db.url, '--key-file', common.keyFile];
  expect(await cli(['encrypt', 'teams', ...flags])).toMatchObject({ status: 2, stderr: expect.stringMatching(listed) });
  const confirm = () => db.run('CREATE VIEW late AS TABLE teams');
  await expect(encrypt('teams', { confirm })).rejects.toMatchObject({
    message: expect.stringContaining('view public.late'),
  });
  await db.run('DROP VIEW late');
  await expectAsBefore();
});

it('what is set aside fails when it is used, and keeps no plaintext', async () => {
  const { db, encrypt, decrypt, expectAsBefore } = await related();
  const { tables, warnings } = await encrypt(['teams', 'players']);
  expect(warnings).toEqual([]);
  expect(tables[1].setAside).toContain('materialized view public.roster');
  const asReader = await Db.connect(db.as(reader));
  for (const query of ['TABLE reports.large', 'TABLE notes', `INSERT INTO notes VALUES (9, '')`])
    await expect(asReader.run(query), query).rejects.toThrow(SET_ASIDE);
  const uses = ['SELECT FROM lineup WHERE size > 2', `UPDATE notes SET body = ''`, 'REFRESH MATERIALIZED VIEW roster'];
  if (version >= 140000)
    uses.push('INSERT INTO tallies DEFAULT VALUES', 'INSERT INTO tallies VALUES (1)', 'DELETE FROM tallies');
  for (const query of uses) await expect(db.run(query), query).rejects.toThrow(SET_ASIDE);
  await expect(db.run('TABLE roster')).rejects.toThrow(/not been populated/);
  expect(await db.count(`pg_statistic s WHERE s::text LIKE '%secret%'`)).toBe(0);
  expect(await db.count('goals')).toBe(30);
  expect(await decrypt('*')).toMatchObject({ warnings: [], tables: { length: 2 } });
  await expectAsBefore();
});

it('a whole schema goes and comes back, and what is encrypted already is left alone', async () => {
  const { common, encrypt, decrypt, expectAsBefore } = await related();
  await encrypt('goals');
  expect((await encrypt('*')).warnings).toEqual([expect.stringContaining('left alone: public.goals')]);
  expect((await encrypt('*')).tables).toEqual([]);
  expect(await verify({ ...common, schema: 'public' })).toMatchObject({ ok: true });
  expect((await decrypt('*')).warnings).toEqual([]);
  await expectAsBefore();
});

it('tables go and come back in any order, and no view misleads on the way', { timeout: 240_000 }, async () => {
  const { db, encrypt, decrypt, expectAsBefore } = await related();
  const views = await db.column(`SELECT oid::regclass::text FROM pg_class WHERE relkind IN ('v', 'm') AND oid > 16383`);
  const answerOf = (view: string) =>
    db.cells(`TABLE ${view}`).then(
      (rows) => rows.sort().join(),
      () => undefined,
    );
  const answers = [];
  for (const view of views) answers.push(await answerOf(view));
  const groups = [['teams'], ['players'], ['goals'], ['replays'], ['notes'], ['fees', 'late_fees', 'huge_fees']];
  const shuffled = <T>(items: T[]) => fc.shuffledSubarray(items, { minLength: items.length });
  for (const [out, back] of fc.sample(fc.tuple(shuffled(groups), shuffled(groups.flat())), { seed: 12, numRuns: 2 })) {
    for (const tables of out) await encrypt(tables);
    for (const [step, table] of back.entries()) {
      await decrypt(table);
      // One that was back goes again, so that it misses what others were left.
      if (step === 4) await encrypt(back.slice(0, step).filter((name) => !name.endsWith('fees')));
      for (const [index, view] of views.entries())
        expect([undefined, answers[index]], view).toContain(await answerOf(view));
    }
    await decrypt('*');
    await expectAsBefore();
  }
});

it('a parent goes by itself while its heirs keep their rows, and an heir or a partition does not', async () => {
  const { db, encrypt, decrypt, expectAsBefore } = await related();
  for (const table of ['late_fees', 'goals_old'])
    await expect(encrypt(table)).rejects.toMatchObject({ message: expect.stringContaining('its parent table') });
  await encrypt('fees');
  expect(await db.count('late_fees')).toBe(2);
  await encrypt('late_fees');
  await decrypt('fees');
  await expect(db.run('INSERT INTO fees (amount) VALUES (100)')).rejects.toThrow(SET_ASIDE);
  await db.run(`SELECT setval('fees_id_seq', (SELECT max(id) FROM huge_fees))`);
  await decrypt('late_fees');
  await expectAsBefore();
});

it('rows that now break a foreign key leave it NOT VALID, on partitions too', async () => {
  const { db, encrypt, decrypt } = await related();
  await encrypt('players');
  await db.run(`INSERT INTO goals (player, day) VALUES (99, '2001-01-01'); UPDATE teams SET captain = 99`);
  const { warnings } = await decrypt('players');
  expect(await db.count('players')).toBe(12);
  for (const key of ['own_key', 'teams_captain_fkey']) {
    expect(warnings).toContainEqual(expect.stringMatching(new RegExp(`${key}.*NOT VALID`)));
    expect(await db.value('SELECT convalidated FROM pg_constraint WHERE conname = $1', [key])).toBe(false);
  }
  await expect(db.run(`INSERT INTO goals (player, day) VALUES (99, '2031-01-01')`)).rejects.toThrow(/foreign key/);
});

it('a view or a policy that reads the table through a function is set aside too', async () => {
  const { db, encrypt, decrypt, expectAsBefore } =
    await scene(`CREATE TABLE "Bans" (name text); INSERT INTO "Bans" VALUES ('x');
    CREATE FUNCTION bans() RETURNS bigint LANGUAGE sql AS $$ SELECT count(*) FROM public."Bans" WHERE name = 'x' $$;
    CREATE FUNCTION banned() RETURNS boolean LANGUAGE plpgsql AS 'BEGIN RETURN BANS () > 0; END';
    CREATE VIEW v AS SELECT banned(); CREATE MATERIALIZED VIEW m AS SELECT bans();
    CREATE TABLE posts AS SELECT 1 AS id; CREATE POLICY p ON posts USING (NOT banned())`);
  expect((await encrypt('"Bans"')).tables[0].setAside).toHaveLength(3);
  await expect(db.run('TABLE v')).rejects.toThrow(SET_ASIDE);
  await decrypt('"Bans"');
  await expectAsBefore();
});

const wide = (columns: number) =>
  `CREATE TABLE t AS SELECT ${Array.from({ length: columns }, (_, n) => `repeat('x', 40) || g AS c${n}`)} FROM generate_series(1, 2) AS g`;

it.each([
  ['as many columns as leave room for ours', wide(445)],
  ['more columns than that', wide(450)],
  [
    'two parents, and generated columns',
    `CREATE TABLE a (x int NOT NULL, twice int GENERATED ALWAYS AS (2 * x) STORED); CREATE TABLE b (y text COLLATE "C", x int CHECK (x > 0) NO INHERIT);
     CREATE TABLE both_ways (z int) INHERITS (b, a); INSERT INTO both_ways (x) VALUES (1); ALTER TABLE a ADD CHECK (x > 5) NOT VALID`,
  ],
  [
    'partitions with an identity, a constraint trigger and a key to themselves',
    `CREATE TABLE t (id int GENERATED ALWAYS AS IDENTITY, up int, twice int GENERATED ALWAYS AS (2 * id) STORED) PARTITION BY RANGE (id);
     CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (3); CREATE TABLE spare (id int) PARTITION BY LIST ((id % 2));
     CREATE TABLE high PARTITION OF t (up DEFAULT 1) DEFAULT; ALTER TABLE low ADD UNIQUE (id); CREATE UNIQUE INDEX ON t (id);
     ALTER TABLE t ADD FOREIGN KEY (up) REFERENCES t (id); INSERT INTO t (up) VALUES (1), (1), (2), (3);
     CREATE CONSTRAINT TRIGGER late AFTER UPDATE ON t DEFERRABLE FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger()`,
  ],
  [
    'awkward names',
    `CREATE TABLE "a'""b\\" ("x.y" serial PRIMARY KEY, "%s" text); CREATE TABLE "${'n'.repeat(63)}" (id int REFERENCES "a'""b\\") INHERITS ("a'""b\\");
     INSERT INTO "a'""b\\" DEFAULT VALUES; CREATE VIEW "v'; --" AS TABLE "a'""b\\"; CREATE POLICY "p'" ON "a'""b\\" USING (EXISTS (TABLE "${'n'.repeat(63)}"))`,
  ],
])('a schema with %s comes back the same', async (_, script) => {
  const { encrypt, decrypt, expectAsBefore } = await scene(script);
  const { tables, warnings } = await encrypt('*');
  expect(warnings).toEqual([]);
  for (const { table } of tables) await decrypt(table);
  await expectAsBefore();
});

it('views come back word for word', async () => {
  const queries = [
    `SELECT a, 'x' AS tag, NULL AS nothing FROM t UNION ALL SELECT 1, 'y', NULL ORDER BY 1`,
    `SELECT * FROM t WHERE s NOT IN ('a', 'b') AND (a BETWEEN 1 AND 2 OR a NOT BETWEEN SYMMETRIC 4 AND 3) AND c IN ('a', 'b')`,
    `SELECT a, bool_or(a > 1) FILTER (WHERE s LIKE 'a%') AND true AS b, rank() OVER (ORDER BY a ROWS BETWEEN 1 PRECEDING AND CURRENT ROW) FROM t GROUP BY ROLLUP (a)`,
    `WITH RECURSIVE r (n) AS (VALUES (1) UNION SELECT n + 1 FROM r WHERE n < 3) SELECT DISTINCT ON (n) * FROM r, t JOIN t u USING (a, s, c, d)`,
    `SELECT CASE s WHEN 'a' THEN 1 END, s || ' ' || c AS joined, extract(year FROM d), substring(s FROM 1 FOR 2), trim(s), -1 AS minus, a::money FROM t`,
    `SELECT (xpath('/a', s::xml))[1]::varchar(9) AS x, coalesce(s, c, '') AS y, nullif(s, '') AS z, d + interval '1 day' AS next FROM t WHERE EXISTS (SELECT 1 FROM t)`,
  ];
  const views = queries.map((query, index) => `CREATE VIEW v${index} AS ${query}`);
  const { encrypt, decrypt, expectAsBefore } = await scene(
    `CREATE TABLE t (a int, s varchar(9), c char(2), d date); ${views.join(';')}`,
  );
  expect((await encrypt('t')).warnings).toEqual([]);
  await decrypt('t');
  await expectAsBefore();
});

it('a dependent of a table that is gone is given back as SQL', async () => {
  const { db, encrypt, decrypt } =
    await scene(`CREATE TABLE a (id int PRIMARY KEY); CREATE TABLE b (id int REFERENCES a);
    CREATE TABLE c (x int); CREATE VIEW v AS SELECT x FROM a, c`);
  await encrypt('a');
  await db.run('DROP TABLE b; ALTER TABLE c RENAME x TO y');
  expect((await decrypt('a')).warnings.sort()).toEqual([
    expect.stringMatching(/no table public.b.*FOREIGN KEY/),
    expect.stringMatching(/CREATE VIEW public.v AS/),
  ]);
  await expect(db.run('TABLE v')).rejects.toThrow(SET_ASIDE);
});

it('keys among the tables need no flag, and a part is not left with a table under another key', async () => {
  const { common, folder, encrypt, decrypt, expectAsBefore } = await scene(
    'CREATE TABLE a (id int PRIMARY KEY); CREATE TABLE b (id int REFERENCES a); INSERT INTO a VALUES (1)',
  );
  await encrypt(['a', 'b'], { cascade: false });
  await decrypt('*');
  const { keyFile } = keygen({ keyFile: `${folder}/other.key` });
  await encrypt('b', { cascade: false });
  await encrypt('a', { cascade: false, keyFile });
  await expect(decrypt('b')).rejects.toMatchObject({ code: 'CANNOT_RESTORE' });
  await rotateKey({ ...common, keyFile, newKeyFile: common.keyFile });
  await decrypt('b');
  expect(await verify({ ...common, table: 'a' })).toMatchObject({ ok: true });
  await decrypt('a');
  await expectAsBefore();
});
