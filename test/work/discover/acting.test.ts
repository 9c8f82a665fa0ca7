// From the provider's suggestion to the owner's new tables.
import { readFileSync, writeFileSync } from 'node:fs';
import path from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { discover, type DiscoverResult, encrypt, verify } from '../../../src/index.js';
import { cli, startCli } from '../../support/cli.js';
import { quote, waitFor } from '../../support/database.js';
import { createWorld, type World } from '../../support/world.js';

let world: World;
beforeAll(async () => {
  world = await createWorld();
});

async function fromCiphertext(name: string, options = {}) {
  await encrypt({ ...world.on(quote(name)), ...options });
  return discover({ db: world.provider.url, table: `f2_encrypted.${quote(name)}`, normalize: true });
}

/** Returns the server's warnings. */
async function runScript(ddl: string) {
  const warnings: string[] = [];
  const note = ({ message }: { message?: string }) => warnings.push(message!);
  world.owner.client.on('notice', note);
  await world.owner.run(ddl).finally(() => world.owner.client.off('notice', note));
  return warnings;
}

const constraintsOf = (name: string) =>
  world.owner.column(
    "SELECT pg_get_constraintdef(oid) FROM pg_constraint WHERE conrelid = $1::regclass AND contype <> 'n' ORDER BY 1",
    [quote(name)],
  );

/** Joins the new tables on the text of their keys. */
async function expectLossless(table: string, { columns, normalization }: DiscoverResult) {
  const { relations, foreignKeys } = normalization!.suggested;
  const keyOf = (name: string, key: string[]) => `ROW(${key.map((column) => `${quote(name)}.${quote(column)}`)})::text`;
  const joins = foreignKeys.map(
    (each) =>
      `JOIN ${quote(each.references)} ON ${keyOf(each.relation, each.columns)} = ${keyOf(each.references, each.columns)}`,
  );
  const homeOf = (column: string) => relations.find((relation) => relation.columns.includes(column))!.name;
  const list = columns.map((column) => `${quote(homeOf(column))}.${quote(column)}`);
  const joined = await world.owner.cells(`SELECT ${list} FROM ${quote(relations[0].name)} ${joins.join(' ')}`);
  expect(joined.sort()).toEqual((await world.owner.cells(`TABLE ${quote(table)}`)).sort());
}

describe('the suggestion for a ciphertext', () => {
  let found: DiscoverResult;
  beforeAll(async () => {
    await world.owner.run(`
      CREATE TYPE mood AS ENUM ('calm', 'cross');
      CREATE TABLE sales (sale_id bigint PRIMARY KEY, shop_id int NOT NULL, amount numeric(8,2), found boolean,
        shop_name varchar(20) COLLATE "C" NOT NULL, shop_mood mood, shop_spot point, town_id smallint, town_name text, town_facts json);
      INSERT INTO sales SELECT n, n % 17, n * 7 % 40 / 4.0, n % 3 = 0, 'shop ' || n % 17, (enum_range(NULL::mood))[n % 17 % 3],
        point(n % 17 / 3.0, 1), n % 17 % 5, 'town ' || n % 17 % 5, json_build_object('size', n % 17 % 5 / 2) FROM generate_series(1, 300) n`);
    found = await fromCiphertext('sales');
  });

  it("is the plaintext's, by either engine", async () => {
    for (const options of [{}, { sampleRows: 20 }]) {
      const plain = await discover({ ...world.on('sales'), ...options, normalize: true });
      expect(plain.normalization!.suggested).toEqual(found.normalization!.suggested);
    }
  });

  it('changes nothing if the rows no longer follow it', async () => {
    await world.owner.run("BEGIN; UPDATE sales SET town_name = 'renamed' WHERE sale_id = 1");
    await expect(runScript(found.normalization!.suggested.ddl)).rejects.toThrow(/town_id.* is no key of "sales_town"/);
    await world.owner.run('ROLLBACK');
    await world.owner.run('CREATE TABLE sales_town (mine int)');
    await expect(runScript(found.normalization!.suggested.ddl)).rejects.toThrow(/already exists/);
    expect(await world.owner.has('sales_main')).toBe(false);
    await world.owner.run('DROP TABLE sales_town');
  });

  it('makes tables with the real types, rows, keys and foreign keys', async () => {
    expect(await runScript(found.normalization!.suggested.ddl)).toEqual([]);
    await expectLossless('sales', found);
    expect([
      await constraintsOf('sales_main'),
      await constraintsOf('sales_shop'),
      await constraintsOf('sales_town'),
    ]).toEqual([
      ['FOREIGN KEY (shop_id) REFERENCES sales_shop(shop_id)', 'PRIMARY KEY (sale_id)'],
      ['FOREIGN KEY (town_id) REFERENCES sales_town(town_id)', 'PRIMARY KEY (shop_id)'],
      ['PRIMARY KEY (town_id)'],
    ]);
    const shape = (table: string) =>
      world.owner.rows(`SELECT attname, atttypid, atttypmod, attcollation, attnotnull FROM pg_attribute
        WHERE attrelid = '${table}'::regclass AND attname LIKE 'shop%' ORDER BY attnum`);
    expect(await shape('sales_shop')).toEqual(await shape('sales'));
  });

  it('passes verify', async () => {
    expect(await verify({ ...world.on('sales'), claims: found })).toMatchObject({
      ok: true,
      claims: { suggestion: [] },
    });
  });

  type Suggested = NonNullable<DiscoverResult['normalization']>['suggested'];
  it.each<[string, (suggested: Suggested) => unknown]>([
    ['No relation has the columns {town_facts}', ({ relations }) => relations[2].columns.pop()],
    ['The table has no columns {profit}', ({ relations }) => relations[0].columns.push('profit')],
    ['{shop_id} is no key of sales_main', ({ relations }) => (relations[0].key = ['shop_id'])],
    ['{town_id} is no key of sales_town', ({ relations }) => relations[2].columns.push('amount')],
    ['sales_town does not join back', ({ relations }) => relations[1].columns.pop()],
    ['is no foreign key to sales_town', ({ foreignKeys }) => (foreignKeys[0].references = 'sales_town')],
    ['Two relations have the same name', ({ relations }) => (relations[2].name = 'sales_shop')],
    ["the table's own name", ({ relations }) => (relations[0].name = 'sales')],
    ['The DDL is not', (suggested) => (suggested.ddl += '\nDROP TABLE sales;')],
  ])('fails verify with "%s"', async (fault, spoil) => {
    const claims = structuredClone(found);
    spoil(claims.normalization!.suggested);
    expect(await verify({ ...world.on('sales'), storedOnly: true, claims })).toMatchObject({
      ok: false,
      problems: [{ code: 'CLAIMS_DIFFER' }],
      claims: { suggestion: expect.arrayContaining([expect.stringContaining(fault)]) },
    });
  });

  it('keeps the columns outside --fd-columns in the first relation', async () => {
    const fdColumns = ['sale_id', 'found', 'town_id', 'town_name'];
    const { normalization } = await discover({ ...world.on('sales'), fdColumns, normalize: true });
    expect(normalization!.suggested.relations.map(({ columns }) => columns)).toEqual([
      found.columns.filter((name) => name !== 'town_name'),
      ['town_id', 'town_name'],
    ]);
  });

  it.each([0, 1, 2])('has exactly the FDs and keys of at most %i columns with --max-lhs', async (maxLhs) => {
    const short = {
      fds: found.fds.filter(({ lhs }) => lhs.length <= maxLhs),
      keys: found.keys.filter((key) => key.length <= maxLhs),
    };
    const claims = await discover({ db: world.provider.url, table: 'f2_encrypted.sales', maxLhs, normalize: true });
    expect(claims).toMatchObject({
      ...short,
      maxLhs,
      normalization: { maxLhs, suggested: found.normalization!.suggested },
    });
    for (const options of [{}, { sampleRows: 20 }])
      expect(await discover({ ...world.on('sales'), ...options, maxLhs })).toMatchObject(short);
    const check = (other: DiscoverResult) => verify({ ...world.on('sales'), storedOnly: true, claims: other });
    expect(await check(claims)).toMatchObject({ ok: true, claims: { maxLhs } });
    expect(await check({ ...claims, maxLhs: maxLhs + 1 })).toMatchObject({ ok: false });
  });

  it.each([-1, 1.5, 'few'])('refuses --max-lhs %s', async (maxLhs) => {
    await expect(discover({ ...world.on('sales'), maxLhs: maxLhs as number })).rejects.toMatchObject({
      code: 'INVALID_OPTION',
    });
  });
});

describe('the script keeps every row', () => {
  it.each([
    ['a NULL key', 'nullif(n % 4, 0)', ['UNIQUE (kind_id)'], /has a NULL/],
    ['a key with no equality', 'to_json(n % 4)', [], /gets no constraint/],
    ['keys that differ only as text', '(ARRAY[1.0, 1.00, 2, 3])[1 + n % 4]', [], /gets no constraint/],
    [
      'a key too long to index',
      "(SELECT string_agg(md5(n % 4 || ':' || i), '') FROM generate_series(1, 200) i)",
      [],
      /gets no constraint/,
    ],
  ])('with %s', async (table, key, constraints, warning) => {
    await world.owner.run(`CREATE TABLE ${quote(table)} AS
      SELECT n AS id, n % 3 AS size, ${key} AS kind_id, 'kind ' || n % 4 AS kind_name FROM generate_series(1, 40) n`);
    const found = await fromCiphertext(table);
    expect((await runScript(found.normalization!.suggested.ddl))[0]).toMatch(warning);
    expect(await constraintsOf(`${table}_kind`)).toEqual(constraints);
    await expectLossless(table, found);
  });

  it('with duplicate rows, and names that look like SQL or HTML', async () => {
    const table = `we"ird'$f2$\\%s\n<b>`;
    const columns = ['<script>x</script>', "it's $f2_2$ %I_id", 'a\n--"b'].map(quote);
    await world.owner.run(
      `CREATE TABLE ${quote(table)} (${columns}) AS SELECT n % 3, n % 4, 'v' || n % 4 FROM generate_series(1, 40) n`,
    );
    const found = await fromCiphertext(table);
    expect(found.normalization!.suggested.relations.map(({ key }) => key.length)).toEqual([0, 1]);
    await runScript(found.normalization!.suggested.ddl);
    await expectLossless(table, found);

    const page = path.join(world.folder, 'schema.html');
    const { stdout } = await cli(['discover', quote(table), '--source', world.owner.url, '--html', page]);
    expect(stdout).toMatch(/Suggested schema\. Split the table into 2 tables[^]*why: [^]*DO \$f2_3\$[^]*FDs:/);
    expect(readFileSync(page, 'utf8')).toContain('&#60;script&#62;x');
    expect(readFileSync(page, 'utf8')).not.toMatch(/<script|<b>/);
  });
});

it.each([100, 20_000])(
  '--max-lhs takes a table with too many max sets by GROUP BY, from %i rows',
  async (sampleRows) => {
    const columns = Array.from({ length: 80 }, (_, at) => `get_bit(sha256(int4send(n)), ${at}) AS c${at}`);
    await world.owner.run(`CREATE TABLE IF NOT EXISTS bits AS SELECT *, c3 + 2 * c70 AS pair
    FROM (SELECT ${columns} FROM generate_series(1, 700) n) drawn`);
    expect((await discover({ ...world.on('bits'), sampleRows, maxLhs: 2 })).fds).toEqual([
      { lhs: ['pair'], rhs: 'c3' },
      { lhs: ['pair'], rhs: 'c70' },
      { lhs: ['c3', 'c70'], rhs: 'pair' },
    ]);
  },
);

describe('a table with 2³⁰ keys', () => {
  const flags = () => ['discover', 'f2_encrypted.vast', '--db', world.provider.url];
  beforeAll(async () => {
    const columns = Array.from(
      { length: 60 },
      (_, at) => `CASE WHEN n / 2 = ${at >> 1} THEN n ELSE -1 - n / 2 END AS c${at}`,
    );
    await world.owner.run(`CREATE TABLE vast AS SELECT ${columns} FROM generate_series(0, 59) n`);
    await encrypt(world.on('vast'));
  });

  it('is too much for the library, which names --max-lhs', async () => {
    await expect(discover({ db: world.provider.url, table: 'f2_encrypted.vast' })).rejects.toThrow(
      /1,000,000.*--max-lhs/,
    );
  });

  it('streams from the command line, suggestion first, until the reader has enough', async () => {
    const { child, output, ended } = startCli([...flags(), '--normalize', '--all-fds']);
    await waitFor(() => output.stdout.length > 200_000);
    child.stdout.destroy();
    expect(await ended).toMatchObject({
      status: 0,
      stdout: expect.stringMatching(/^.* more than 1,000,000 .*\n\nSuggested schema[^]*\nKeys:\n/),
      stderr: expect.stringContaining('--max-lhs'),
    });
  });

  it('has short FDs that can be listed and verified', async () => {
    const claims = path.join(world.folder, 'vast.json');
    writeFileSync(claims, (await cli([...flags(), '--max-lhs', '29', '--json'])).stdout);
    expect(JSON.parse(readFileSync(claims, 'utf8')).fds).toHaveLength(60);
    expect(await verify({ ...world.on('vast'), claims })).toMatchObject({ ok: true });
  });
});
