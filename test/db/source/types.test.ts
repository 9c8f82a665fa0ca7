import { readFileSync } from 'node:fs';
import path from 'node:path';
import { pipeline } from 'node:stream/promises';
import { from as copyFrom } from 'pg-copy-streams';
import { describe, expect, it } from 'vitest';
import { decrypt, discover, encrypt, plan, verify } from '../../../src/index.js';
import { createDatabase, createRole } from '../../support/database.js';
import { expectRoundTrip, expectStoredPromises } from '../../support/promises.js';
import { createWorld } from '../../support/world.js';

const world = await createWorld();
const { owner, on } = world;

/** For each type, values whose text differs, though the type's own equality may not say so. */
const VALUES: Record<string, string[]> = {
  smallint: ['-32768', '0'],
  integer: ['2147483647', '0'],
  bigint: ['-9223372036854775808', '4294967297'],
  numeric: ['1.0', '1.00', 'NaN'],
  'numeric(6,2)': ['1', '1.01'],
  real: ['0', '-0', '0.1', 'Infinity'],
  'double precision': ['0.30000000000000004', '0.3', '5e-324'],
  money: ['-92233720368547758.08', '1.10'],
  boolean: ['t', 'f'],
  text: ['', '\\N', 'a\tb', 'a\nb\r', '\\.', 'é😀', '"a,b"', '\b\f\v\x01'],
  'varchar(5)': ['a', 'a '],
  'char(3)': ['a', ''],
  bpchar: ['a', 'a '],
  '"char"': ['a', ''],
  name: ['a', 'A'],
  bytea: ['\\x', '\\x005c0a80'],
  date: ['infinity', '-infinity', '5874897-12-31', '0044-03-15 BC', '2024-02-03'],
  time: ['24:00', '00:00:00.000001'],
  timetz: ['12:00+02', '10:00+00'],
  timestamp: ['-infinity', '2024-02-03 04:05:06.789'],
  timestamptz: ['1800-01-01 00:00+05', '2024-02-03 04:05+05:45'],
  interval: ['1 day', '24 hours', '-1 mon +2 days -00:00:03'],
  uuid: ['00000000-0000-0000-0000-000000000000', 'ffffffff-ffff-ffff-ffff-ffffffffffff'],
  json: ['{"a": 1}', '{"a":1}', 'null'],
  jsonb: ['1.0', '1.00', '"\\n"'],
  jsonpath: ['$.a', 'strict $[*]'],
  xml: ['<a/>', 'text <b>and</b> more'],
  inet: ['10.0.0.1', '10.0.0.1/8'],
  cidr: ['10.0.0.0/8', '::/0'],
  macaddr: ['00:00:00:00:00:01'],
  macaddr8: ['00:00:00:00:00:00:00:01'],
  'bit(3)': ['101'],
  varbit: ['', '0'],
  point: ['(0.1,2)', '(0.10000001,2)'],
  line: ['{1,2,3}', '{2,4,6}'],
  lseg: ['[(0,0),(1,1)]'],
  box: ['(1,1),(0,0)', '(2,2),(1,1)'],
  path: ['[(0,0),(1,1)]', '((0,0),(1,1))'],
  polygon: ['((0,0),(1,1),(1,0))'],
  circle: ['<(0,0),1>', '<(5,5),1>'],
  tsvector: ["'a':1 'b c'"],
  tsquery: ['a & !b'],
  pg_lsn: ['16/B374D848'],
  pg_snapshot: ['10:20:10,14'],
  oid: ['4294967295'],
  xid: ['7'],
  xid8: ['7'],
  cid: ['7'],
  tid: ['(1,2)'],
  regclass: ['pg_class'],
  regtype: ['mood'],
  int2vector: ['1 2'],
  'integer[]': ['{}', '{NULL}', '[0:1]={1,2}', '{1,2}', '{{1},{2}}'],
  'text[]': ['{"NULL"}', '{NULL}', '{""}', '{"a\\\\b"}'],
  int4range: ['empty', '[1,5)'],
  numrange: ['[1.0,2)', '[1.00,2)'],
  tstzrange: ['[2024-01-01 00:00+03,)'],
  mood: ['sad', 'so "so"'],
  'mood[]': ['{sad}'],
  positive: ['1.0', '1.00'],
  pair: ['(,)', '(1,"")', '(1,)'],
};
await owner.run(
  `CREATE TYPE mood AS ENUM ('sad', 'so "so"'); CREATE DOMAIN positive AS numeric CHECK (VALUE > 0); CREATE TYPE pair AS (a int, b text)`,
);
if (await owner.value(`SELECT to_regtype('int4multirange')`)) VALUES.int4multirange = ['{}', '{[1,2),[4,5)}'];

const types = Object.keys(VALUES);
await owner.run(`CREATE TABLE every_type (id int, ${types.map((type, index) => `c${index} ${type}`)})`);
for (let row = 0; row < 18; row++) {
  const cells = types.map((type) => [...VALUES[type], null][row % (VALUES[type].length + 1)]);
  await owner.run(`INSERT INTO every_type VALUES (${row}, ${cells.map((_, index) => `$${index + 1}`)})`, cells);
}

describe('every type', () => {
  it('comes back byte for byte, as the same type', async () => {
    await encrypt(on('every_type'));
    const restored = await expectRoundTrip(world, 'every_type');
    const typesOf = (table: string) =>
      owner.column(
        'SELECT format_type(atttypid, atttypmod) FROM pg_attribute WHERE attrelid = $1::regclass AND attnum > 0 ORDER BY attnum',
        [table],
      );
    expect(await typesOf(restored)).toEqual(await typesOf('every_type'));
    expect(await verify(on('every_type'))).toMatchObject({ ok: true });
  });

  it('comes back through CSV', async () => {
    const output = path.join(world.folder, 'every_type.csv');
    await decrypt({ ...on('every_type'), output });
    await owner.run('CREATE TABLE from_csv (LIKE every_type)');
    await pipeline(
      [readFileSync(output)],
      owner.client.query(copyFrom('COPY from_csv FROM STDIN (FORMAT csv, HEADER)')),
    );
    expect(await owner.cells('TABLE from_csv')).toEqual(await owner.cells('TABLE every_type'));
  });

  it.each(types)('%s is compared by its text, by GROUP BY and in memory alike', async (type) => {
    const column = `c${types.indexOf(type)}`;
    const kinds = VALUES[type].length + 1;
    await owner.run(
      `DROP TABLE IF EXISTS one_type; CREATE TABLE one_type AS SELECT ${column} AS value, id % ${kinds} AS kind, id / ${kinds} % 2 AS half FROM every_type`,
    );
    const table = { source: owner.url, table: 'one_type' };
    for (const options of [{ sampleRows: 1 }, { engine: 'memory' as const }]) {
      expect((await discover({ ...table, ...options })).fds).toEqual([
        { lhs: ['value'], rhs: 'kind' },
        { lhs: ['kind'], rhs: 'value' },
      ]);
    }
    const options = { ...table, fdColumns: ['value', 'kind'], maxOverhead: 'none' as const };
    expect((await plan({ ...options, sampleRows: 1 })).added).toEqual((await plan(options)).added);
  });

  it('is named when the restoring database lacks it', async () => {
    const bare = await createDatabase('bare');
    await expect(decrypt({ ...on('every_type'), source: bare.url, into: 'back' })).rejects.toMatchObject({
      exitCode: 2,
      message: expect.stringMatching(/type public\.mood.*type public\.pair.*type public\.positive/),
    });
  });
});

it("a role's own formats change nothing, on reading or on restoring", async () => {
  const role = await createRole('odd');
  const settings = {
    extra_float_digits: '0',
    DateStyle: 'SQL, DMY',
    IntervalStyle: 'sql_standard',
    TimeZone: 'Asia/Kathmandu',
    bytea_output: 'escape',
    xmloption: 'document',
    array_nulls: 'off',
    standard_conforming_strings: 'off',
    quote_all_identifiers: 'on',
    idle_in_transaction_session_timeout: '50ms',
  };
  for (const [name, value] of Object.entries(settings)) await owner.run(`ALTER ROLE ${role} SET ${name} = '${value}'`);
  await owner.run(`GRANT SELECT ON every_type TO ${role}; GRANT CREATE ON SCHEMA public TO ${role}`);
  const asRole = { ...on('every_type'), source: owner.as(role), ledger: false as const };

  await encrypt(asRole);
  expect(await verify(on('every_type'))).toMatchObject({ ok: true });
  await decrypt({ ...asRole, into: 'by_odd_role' });
  expect(await owner.cells('TABLE by_odd_role')).toEqual(await owner.cells('TABLE every_type'));
});

it('a collation that ignores case does not merge cells', async (context) => {
  if (!(await owner.value(`SELECT count(*) > 0 FROM pg_collation WHERE collprovider = 'i'`))) context.skip();
  await owner.run(`CREATE COLLATION blind (provider = icu, locale = '@colStrength=secondary', deterministic = false);
    CREATE TABLE cased AS SELECT (ARRAY['a', 'A', 'b'])[n % 3 + 1] COLLATE blind AS letter, n % 3 AS kind, n AS id FROM generate_series(1, 60) AS n`);
  await encrypt({ ...on('cased'), sampleRows: 1 });
  await expectStoredPromises(world, 'cased', ['letter', 'kind', 'id']);
});

it.each(['LATIN1', 'SQL_ASCII'])('the bytes of a %s database survive', async (encoding) => {
  const other = await createWorld(`ENCODING '${encoding}' LC_COLLATE 'C' LC_CTYPE 'C'`);
  await other.owner.run(
    String.raw`CREATE TABLE bytes AS SELECT (ARRAY[E'\351', E'\350', 'e'])[n % 3 + 1] AS letter, n % 3 AS kind, n AS id FROM generate_series(1, 60) AS n`,
  );
  expect((await encrypt({ ...other.on('bytes'), sampleRows: 1 })).groups.kept).toBe(1);
  await expectRoundTrip(other, 'bytes', 'TABLE bytes', encoding);
  expect((await discover({ source: other.owner.url, table: 'bytes' })).fds).toContainEqual({
    lhs: ['letter'],
    rhs: 'kind',
  });
});
