import { describe, expect, it } from 'vitest';
import { decrypt, discover, encrypt, plan, verify } from '../../../src/index.js';
import { createDatabase, createRole, Db, quote } from '../../support/database.js';
import { expectRoundTrip, expectStoredPromises } from '../../support/promises.js';
import { createWorld, peopleSql, refusal, storedState } from '../../support/world.js';

const world = await createWorld();
const { owner, provider, on } = world;
await owner.run(peopleSql('people'));

describe('columns', () => {
  it('generated ones are restored, dropped ones skipped, and sequences go on where they were', async () => {
    await owner.run(`CREATE TABLE counted (id int GENERATED ALWAYS AS IDENTITY (START 100 INCREMENT 5), gone int, n serial, twice int GENERATED ALWAYS AS (2 * n) STORED);
      INSERT INTO counted (gone) SELECT generate_series(1, 4); DELETE FROM counted WHERE n = 4; ALTER TABLE counted DROP gone`);
    await encrypt(on('counted'));
    const restored = await expectRoundTrip(world, 'counted');
    expect(await owner.rows(`INSERT INTO ${restored} DEFAULT VALUES RETURNING id, n`)).toEqual([{ id: 120, n: 5 }]);
  });

  it('a sequence that the role cannot read goes on after the largest value', async () => {
    const role = await createRole('reader');
    await owner.run(`GRANT SELECT ON counted TO ${role}`);
    await encrypt({ ...on('counted'), source: owner.as(role) });
    const restored = await expectRoundTrip(world, 'counted');
    expect(await owner.rows(`INSERT INTO ${restored} DEFAULT VALUES RETURNING id, n`)).toEqual([{ id: 115, n: 4 }]);
  });

  it('one named like ours is refused by name, unless it is left out', async () => {
    await owner.run('CREATE TABLE clash AS SELECT 1 AS a, 2 AS _f2_row');
    await expect(encrypt(on('clash'))).rejects.toMatchObject(refusal('RESERVED_COLUMN', /"_f2_row"/));
    await encrypt({ ...on('clash'), exclude: ['_f2_row'] });
    await expectRoundTrip(world, 'clash', 'SELECT a FROM clash');
  });

  it('a table with none is refused', async () => {
    await owner.run('CREATE TABLE nothing ()');
    await expect(encrypt(on('nothing'))).rejects.toMatchObject(refusal('NO_COLUMNS', /no columns/));
  });
});

describe('names', () => {
  it('stay text, whatever they hold', async () => {
    const table = `"Odd.Schema"."A""b'); DROP TABLE people; --"`;
    const names = ['x.y', 'p as q', 'Ü"\'\\', 'select', '$1 ?', 'hash', 'size'];
    await owner.run(
      `CREATE SCHEMA "Odd.Schema"; CREATE TABLE ${table} AS SELECT ${names.map((name, index) => `n % ${index + 2} AS ${quote(name)}`)} FROM generate_series(1, 900) AS n`,
    );
    await encrypt({ ...on(table), sampleRows: 2, targetSchema: '"Their Schema"' });
    await decrypt({ ...on(table), targetSchema: '"Their Schema"', into: '"Odd.Schema"."Back Again"' });
    expect(await owner.rows('TABLE "Odd.Schema"."Back Again"')).toEqual(await owner.rows(`TABLE ${table}`));
  });

  it('of 63 bytes stay apart', async () => {
    const [a, b] = ['a', 'b'].map((last) => 'n'.repeat(62) + last);
    await owner.run(`CREATE TABLE ${a} AS SELECT 1 AS v; CREATE TABLE ${b} AS SELECT 2 AS v`);
    for (const table of [a, b, a]) await encrypt(on(table));
    for (const table of [a, b]) await expectRoundTrip(world, table);
    await expect(encrypt({ ...on(a), as: `${b}c` })).rejects.toMatchObject(refusal('INVALID_OPTION', /63 bytes/));
  });

  it('fold to lower case and follow the search path, as in psql', async () => {
    expect((await plan(on('PEOPLE'))).table).toBe('public.people');
    await expect(plan(on('"PEOPLE"'))).rejects.toMatchObject(refusal('TABLE_NOT_FOUND', /"PEOPLE"/));
  });
});

describe('what is never replaced', () => {
  it("another source's table of the same name", async () => {
    await owner.run(
      `CREATE SCHEMA east; CREATE SCHEMA west; CREATE TABLE east.sales AS SELECT 1 AS v; CREATE TABLE west.sales AS SELECT 2 AS v`,
    );
    await encrypt(on('east.sales'));
    const before = await storedState(provider, 'sales');
    await expect(encrypt(on('west.sales'))).rejects.toMatchObject(refusal('OTHER_SOURCE', /east\.sales.*--as/));
    await expect(decrypt({ ...on('west.sales'), into: 'wrong' })).rejects.toMatchObject({ code: 'NOT_ENCRYPTED' });
    expect(await storedState(provider, 'sales')).toBe(before);

    await encrypt({ ...on('west.sales'), as: 'west_sales' });
    for (const table of ['east.sales', 'west.sales']) await expectRoundTrip(world, table);
  });

  it("another database's table of the same name, without --replace", async () => {
    const other = await createDatabase('other');
    await other.run(peopleSql('people', 5));
    await encrypt(on('people'));
    await expect(encrypt({ ...on('people'), source: other.url })).rejects.toMatchObject({ code: 'OTHER_SOURCE' });
    expect((await encrypt({ ...on('people'), source: other.url, replace: true })).rows.source).toBe(5);
    await encrypt({ ...on('people'), replace: true });
  });

  it('a table that f2-pg did not make, even one that looks like it, or the source itself', async () => {
    await provider.run(
      'CREATE TABLE f2_encrypted.theirs AS SELECT 1 AS v; CREATE TABLE f2_encrypted.alike (LIKE f2_encrypted.people)',
    );
    for (const as of ['theirs', 'alike'])
      await expect(encrypt({ ...on('people'), as, replace: true })).rejects.toMatchObject({ code: 'NOT_OURS' });
    await expect(encrypt({ ...on('people'), target: undefined, targetSchema: 'public' })).rejects.toMatchObject({
      code: 'NOT_OURS',
    });
    await expect(decrypt({ ...on('people'), into: 'people' })).rejects.toMatchObject({ code: 'ALREADY_EXISTS' });
  });
});

describe('kinds of table', () => {
  const names = ['id', 'zip', 'city', 'name', 'country'];

  it.each([
    [
      'parted',
      `CREATE TABLE parted (LIKE people, PRIMARY KEY (id)) PARTITION BY RANGE (id); CREATE TABLE low PARTITION OF parted FOR VALUES FROM (0) TO (50);
      CREATE TABLE high PARTITION OF parted DEFAULT; INSERT INTO parted TABLE people`,
    ],
    // The child repeats a row, which the parent's primary key does not prevent.
    [
      'parent',
      `CREATE TABLE parent (LIKE people, PRIMARY KEY (id)); CREATE TABLE child (extra int) INHERITS (parent);
      INSERT INTO parent TABLE people; INSERT INTO child SELECT *, 1 FROM people WHERE id = 7`,
    ],
    [
      'viewed',
      `CREATE FUNCTION doubled(int) RETURNS int LANGUAGE sql AS 'SELECT 2 * $1';
      CREATE FUNCTION chosen(int) RETURNS bool LANGUAGE plpgsql AS 'BEGIN RETURN doubled($1) < 200; END';
      CREATE VIEW viewed AS SELECT * FROM people WHERE chosen(id)`,
    ],
    ['materialized', 'CREATE MATERIALIZED VIEW materialized AS TABLE people'],
    // Indexes that prove no key.
    [
      'indexed',
      `CREATE TABLE indexed AS SELECT nullif(nullif(id, 1), 714) AS id, zip, city, name, country FROM (SELECT * FROM people UNION ALL SELECT 714, zip, city, name, country FROM people WHERE id = 1) AS p;
      ALTER TABLE indexed ALTER zip SET NOT NULL; CREATE UNIQUE INDEX ON indexed (id); CREATE UNIQUE INDEX ON indexed (zip) WHERE id = 5`,
    ],
  ])('%s gives the rows of SELECT *', async (table, definition) => {
    await owner.run(definition);
    await encrypt({ ...on(table), sampleRows: 3 });
    await expectStoredPromises(world, table, names);
  });

  it('a view whose rows change from query to query is never stored wrongly', async () => {
    await owner.run(
      `CREATE VIEW fickle AS SELECT id, CASE WHEN current_setting('enable_hashagg')::bool THEN id ELSE 0 END AS v FROM people`,
    );
    await expect(encrypt({ ...on('fickle'), engine: 'sql' })).rejects.toMatchObject(
      refusal('UNSTABLE_SOURCE', /volatile/),
    );
  });

  it('row-level security that hides rows is refused', async () => {
    const role = await createRole('limited');
    await owner.run(
      `${peopleSql('guarded')}; ALTER TABLE guarded ENABLE ROW LEVEL SECURITY; CREATE POLICY few ON guarded USING (id < 5); GRANT SELECT ON guarded TO ${role}`,
    );
    await expect(encrypt({ ...on('guarded'), source: owner.as(role) })).rejects.toMatchObject(
      refusal('ROW_SECURITY', /BYPASSRLS/),
    );
  });
});

describe('selections', () => {
  it('--columns, --exclude and --where are kept, and verify applies them', async () => {
    await encrypt({
      ...on('people'),
      columns: ['CITY', 'zip', 'name'],
      exclude: ['name'],
      where: `id <= 40 AND name <> 'it''s' -- note`,
    });
    await expectRoundTrip(world, 'people', 'SELECT zip, city FROM people WHERE id <= 40');
    expect(await verify(on('people'))).toMatchObject({ ok: true });
  });

  it('a wrong column or condition is refused, and a condition cannot carry a second statement', async () => {
    await expect(plan({ ...on('people'), exclude: ['nmae'] })).rejects.toMatchObject(
      refusal('COLUMN_NOT_FOUND', /"nmae".*name/),
    );
    for (const where of ['id >', 'absent = 1', 'true)) AS s; COMMIT; DROP TABLE people; SELECT * FROM (SELECT (1']) {
      await expect(plan({ ...on('people'), where })).rejects.toMatchObject(refusal('INVALID_OPTION', /--where/));
    }
    expect(await owner.count('people')).toBe(200);
  });

  it("a server's error does not quote a cell", async () => {
    const failure = plan({ ...on('people'), where: 'name::int > 0' });
    await expect(failure).rejects.toMatchObject({ exitCode: 3, message: expect.not.stringContaining('secret') });
  });

  it('--fd-columns keeps the FDs among some columns, and no cell of the others repeats', async () => {
    const { mas } = await encrypt({ ...on('people'), fdColumns: ['zip', 'city'] });
    expect(mas).toEqual([['zip', 'city']]);
    await expectStoredPromises(world, 'people', ['zip', 'city']);
    await expectRoundTrip(world, 'people');
    expect(
      await provider.value(
        'SELECT count(DISTINCT name) + count(DISTINCT country) = 2 * count(*) FROM f2_encrypted.people',
      ),
    ).toBe(true);
    const claims = await discover({ db: provider.url, table: 'f2_encrypted.people' });
    expect(await verify({ ...on('people'), claims })).toMatchObject({ ok: true });
  });
});

describe('privileges', () => {
  it('SELECT on some columns and CREATE on one schema are enough, with a warning about the ledger', async () => {
    const [reader, writer] = [await createRole('reader'), await createRole('writer')];
    await owner.run(`GRANT SELECT (id, zip) ON people TO ${reader}`);
    await provider.run(`CREATE SCHEMA rented; GRANT USAGE, CREATE ON SCHEMA rented TO ${writer}`);
    const options = {
      ...on('people'),
      source: owner.as(reader),
      target: provider.as(writer),
      columns: ['id', 'zip'],
      where: 'id > 0',
    };
    await expect(encrypt(options)).rejects.toMatchObject({ code: 'TARGET_FORBIDDEN', exitCode: 4 });
    await encrypt({ ...options, targetSchema: 'rented' });
    expect((await encrypt({ ...options, targetSchema: 'rented' })).warnings).toEqual([
      expect.stringContaining('--ledger'),
      expect.stringContaining('--split all'),
    ]);
    expect(await verify({ ...options, targetSchema: 'rented' })).toMatchObject({ ok: true });
  });

  it('grants and views at the provider survive a refresh', async () => {
    const role = await createRole('analyst');
    await owner.run(peopleSql('shared'));
    await encrypt(on('shared'));
    await provider.run(
      `GRANT USAGE ON SCHEMA f2_encrypted TO ${role}; GRANT SELECT (zip) ON f2_encrypted.shared TO ${role} WITH GRANT OPTION; GRANT TRIGGER ON f2_encrypted.shared TO PUBLIC`,
    );
    const acl = () =>
      provider.rows(
        `SELECT relacl::text, attacl::text FROM pg_class JOIN pg_attribute ON attrelid = oid WHERE oid = 'f2_encrypted.shared'::regclass AND attname = 'zip'`,
      );
    const before = await acl();
    await encrypt({ ...on('shared'), exclude: ['name'] });
    expect(await acl()).toEqual(before);

    await provider.run('CREATE VIEW zips AS SELECT zip FROM f2_encrypted.shared');
    await owner.run('DELETE FROM shared WHERE id > 100');
    const { rows } = await encrypt({ ...on('shared'), exclude: ['name'] });
    expect(await provider.count('zips')).toBe(100 + rows.added);
    expect(await (await Db.connect(provider.as(role))).count('(SELECT zip FROM f2_encrypted.shared) AS s')).toBe(
      100 + rows.added,
    );
    await expect(encrypt({ ...on('shared'), exclude: ['zip'] })).rejects.toMatchObject(
      refusal('HAS_DEPENDENTS', /view public\.zips/),
    );
    expect(await verify(on('shared'))).toMatchObject({ ok: true });
  });
});

const wide = (count: number, value: string) =>
  `SELECT ${Array.from({ length: count }, (_, n) => `${value} AS c${n}`)} FROM generate_series(1, 3) AS n`;

it('450 columns have a cell each, narrow or wide', async () => {
  await owner.run(`CREATE VIEW narrow AS ${wide(450, 'n')}; CREATE VIEW broad AS ${wide(450, 'md5(n::text)')}`);
  for (const table of ['narrow', 'broad']) expect((await encrypt(on(table))).rows.source).toBe(3);
  await expectRoundTrip(world, 'narrow');
});

it('discover --normalize gives DDL that runs and takes the rows', async () => {
  const { normalization } = await discover({ ...on('people'), normalize: true });
  expect(normalization!.bcnfViolations).toContainEqual({ lhs: ['zip'], rhs: 'city' });
  await owner.run(normalization!.ddl);
  for (const { name, columns } of normalization!.relations)
    await owner.run(`INSERT INTO ${name} SELECT DISTINCT ${columns} FROM people`);
  const joined = normalization!.relations.map(({ name }) => name).join(' NATURAL JOIN ');
  expect(await owner.cells(`SELECT id, zip, city, name, country FROM ${joined} ORDER BY id`)).toEqual(
    await owner.cells('TABLE people'),
  );
});
