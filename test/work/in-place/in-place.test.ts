import { describe, expect, it } from 'vitest';
import { audit, decrypt, encrypt, verify } from '../../../src/index.js';
import { cli } from '../../support/cli.js';
import { createRole, Db, waitFor } from '../../support/database.js';
import { startProxy } from '../../support/proxy.js';
import { RICH_TABLE, richTableSql } from '../../support/rich-table.js';
import { createWorld, peopleSql } from '../../support/world.js';

const { owner, keyFile } = await createWorld();
const here = (table: string) => ({ source: owner.url, keyFile, table });
const inPlace = (table: string) => ({ ...here(table), inPlace: true });

/** The catalog's account of a table. The server tests compare pg_dump's. */
const describeTable = (table: string) =>
  owner.column(
    `SELECT format('%s %s %s', relowner::regrole, relacl, reloptions) FROM pg_class WHERE oid = $1::regclass
     UNION ALL SELECT format('%s %s %s %s', attname, format_type(atttypid, atttypmod), attnotnull, attacl) FROM pg_attribute WHERE attrelid = $1::regclass AND NOT attisdropped
     UNION ALL SELECT pg_get_expr(adbin, adrelid) FROM pg_attrdef WHERE adrelid = $1::regclass
     UNION ALL SELECT conname || pg_get_constraintdef(oid) FROM pg_constraint WHERE conrelid = $1::regclass
     UNION ALL SELECT pg_get_indexdef(indexrelid) FROM pg_index WHERE indrelid = $1::regclass
     UNION ALL SELECT tgenabled::text || pg_get_triggerdef(oid) FROM pg_trigger WHERE tgrelid = $1::regclass AND NOT tgisinternal
     UNION ALL SELECT description FROM pg_description WHERE objoid > 16383
     ORDER BY 1`,
    [table],
  );

it('a table comes back with all its parts, and its sequences where they were', async () => {
  await owner.run(
    richTableSql({
      keeper: await createRole('keeper'),
      reader: await createRole('reader'),
      deputy: await createRole('deputy'),
    }),
  );
  const before = [await describeTable(RICH_TABLE), await owner.cells(`TABLE ${RICH_TABLE}`)];

  expect(await encrypt({ ...inPlace(RICH_TABLE), ledger: false })).toMatchObject({ target: RICH_TABLE, warnings: [] });
  expect(await owner.value(`SELECT pg_typeof(note)::text FROM ${RICH_TABLE} LIMIT 1`)).toBe('bytea');
  expect(await verify(here(RICH_TABLE))).toMatchObject({
    ok: true,
    checks: { seals: 'passed', dependencies: 'passed', source: 'skipped' },
  });
  expect(await audit(here(RICH_TABLE))).toMatchObject({ ok: true });
  await expect(encrypt({ ...inPlace(RICH_TABLE), ledger: false })).rejects.toMatchObject({ code: 'RESERVED_COLUMN' });

  await decrypt(inPlace(RICH_TABLE));
  expect([await describeTable(RICH_TABLE), await owner.cells(`TABLE ${RICH_TABLE}`)]).toEqual(before);
  expect(await owner.has('"Shop"._f2_manifest')).toBe(false);
  expect(
    await owner.rows(`INSERT INTO ${RICH_TABLE} (customer, price) VALUES (1, 5) RETURNING id, ticket, note`),
  ).toEqual([{ id: '190', ticket: 61, note: 'stamped' }]);
});

it('an owner who is no superuser can do both, and in between cannot write to the table by mistake', async () => {
  const role = await createRole('plain');
  await owner.run(
    `CREATE SCHEMA own AUTHORIZATION ${role}; SET ROLE ${role}; CREATE UNLOGGED TABLE own.t (id serial PRIMARY KEY, v text); RESET ROLE`,
  );
  const before = await describeTable('own.t');
  await encrypt({ ...inPlace('own.t'), source: owner.as(role) });
  await expect((await Db.connect(owner.as(role))).run('DELETE FROM own.t')).rejects.toThrow(/permission denied/);
  await decrypt({ ...inPlace('own.t'), source: owner.as(role) });
  expect(await describeTable('own.t')).toEqual(before);
});

describe('it refuses, by name and changing nothing,', () => {
  it.each([
    ['a view', 'CREATE VIEW v AS TABLE t', /view s\d+\.v/],
    ['a materialized view', 'CREATE MATERIALIZED VIEW m AS TABLE t', /materialized view s\d+\.m/],
    ['a foreign key', 'CREATE TABLE other (id int CONSTRAINT points_here REFERENCES t)', /constraint points_here/],
    ['a function of its row type', `CREATE FUNCTION f(t) RETURNS int LANGUAGE sql AS 'SELECT 1'`, /function s\d+\.f/],
    ['a column of its row type', 'CREATE TABLE holder (rows t[])', /column rows of table/],
    ['a child', 'CREATE TABLE heir () INHERITS (t)', /heir/],
    ['a parent', 'CREATE TABLE elder (id int); ALTER TABLE t INHERIT elder', /parent table s\d+\.elder/],
    ['a publication', 'CREATE PUBLICATION news FOR TABLE t', /publication news/],
  ])('%s', async (what, dependent, named) => {
    const schema = `s${[...what].reduce((sum, letter) => ((31 * sum) % 99991) + letter.charCodeAt(0), 0)}`;
    await owner.run(
      `CREATE SCHEMA ${schema}; SET search_path = ${schema}; CREATE TABLE t (id serial PRIMARY KEY); INSERT INTO t VALUES (7); ${dependent}; RESET search_path`,
    );
    await expect(encrypt(inPlace(`${schema}.t`))).rejects.toMatchObject({
      code: 'HAS_DEPENDENTS',
      exitCode: 2,
      message: expect.stringMatching(named),
    });
    expect(await owner.rows(`TABLE ${schema}.t`)).toEqual([{ id: 7 }]);
    expect(await owner.has(`${schema}._f2_manifest`)).toBe(false);
  });

  it('a part that the role could not create again', async () => {
    const role = await createRole('unentitled');
    await owner.run(`CREATE SCHEMA lent AUTHORIZATION ${role}; CREATE TABLE lent.parent (id int PRIMARY KEY);
      CREATE TABLE lent.t (id int REFERENCES lent.parent); ALTER TABLE lent.t OWNER TO ${role}`);
    await expect(encrypt({ ...inPlace('lent.t'), source: owner.as(role) })).rejects.toMatchObject({
      code: 'CANNOT_RESTORE',
      message: expect.stringContaining('parent'),
    });
    expect(await describeTable('lent.t')).toContainEqual(expect.stringContaining('REFERENCES'));
  });

  it('options that would lose rows or columns, and a missing --yes', async () => {
    await owner.run(peopleSql('kept'));
    for (const option of [{ where: 'id < 5' }, { exclude: ['name'] }, { target: 'elsewhere' }]) {
      await expect(encrypt({ ...inPlace('kept'), ...option })).rejects.toMatchObject({ code: 'INVALID_OPTION' });
    }
    expect(await cli(['encrypt', 'kept', '--in-place', '--source', owner.url, '--key-file', keyFile])).toMatchObject({
      status: 2,
      stderr: expect.stringContaining('--yes'),
    });
    await expect(decrypt(inPlace('kept'))).rejects.toMatchObject({ code: 'NOT_ENCRYPTED' });
    expect(await owner.value('SELECT min(country) FROM kept')).toBe('NZ');
  });
});

it('writers wait while it works, and readers do not', async () => {
  await owner.run(peopleSql('busy'));
  const [proxy, writer] = [await startProxy(owner.url), await Db.connect(owner.url)];
  let write: Promise<unknown> | undefined;
  let rowsRead = 0;
  proxy.set({
    after: /FROM STDIN \(FORMAT binary/,
    async action() {
      write = writer.run(`INSERT INTO busy (name) VALUES ('late')`).catch((error) => error);
      await waitFor(() => owner.count(`pg_locks WHERE relation = 'busy'::regclass AND NOT granted`));
      rowsRead = await owner.count('busy');
    },
  });
  await encrypt({ ...inPlace('busy'), source: proxy.url });
  expect(rowsRead).toBe(200);
  expect(await write).toBeInstanceOf(Error);
  expect(await verify(here('busy'))).toMatchObject({ ok: true });
});

it('drops nothing if the stored rows do not decrypt to the source', async () => {
  await owner.run(`${peopleSql('spoilt')};
    CREATE FUNCTION lose_row() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN NEW.name := NEW._f2_seal; RETURN NEW; END $$;
    CREATE FUNCTION sabotage() RETURNS event_trigger LANGUAGE plpgsql AS $$ BEGIN
      EXECUTE (SELECT format('CREATE TRIGGER spoil BEFORE INSERT ON %s FOR EACH ROW WHEN (NEW._f2_row = 9) EXECUTE FUNCTION public.lose_row()', object_identity)
               FROM pg_event_trigger_ddl_commands() LIMIT 1); END $$;
    CREATE EVENT TRIGGER sabotage ON ddl_command_end WHEN TAG IN ('CREATE TABLE') EXECUTE FUNCTION sabotage()`);
  await expect(encrypt({ ...inPlace('spoilt'), ledger: false })).rejects.toMatchObject({ exitCode: 1 });
  await owner.run('DROP EVENT TRIGGER sabotage');
  expect(await owner.count(`spoilt WHERE country = 'NZ'`)).toBe(200);
});

describe('a restore that cannot be exact leaves the ciphertext, which --into still opens:', () => {
  it.each([
    [
      'a referenced key that is gone',
      'keyed',
      'ALTER TABLE referenced DROP CONSTRAINT referenced_pkey',
      'CANNOT_RESTORE',
    ],
    [
      'a generated column that would change',
      'derived',
      `CREATE OR REPLACE FUNCTION derive(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT 0'`,
      'READ_BACK_FAILED',
    ],
  ])('%s', async (_, table, change, code) => {
    await owner.run(`DROP TABLE IF EXISTS referenced; CREATE TABLE referenced (id int PRIMARY KEY); INSERT INTO referenced VALUES (4242);
      CREATE OR REPLACE FUNCTION derive(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT $1 + 1';
      CREATE TABLE ${table} (id int REFERENCES referenced, next int GENERATED ALWAYS AS (derive(id)) STORED); INSERT INTO ${table} VALUES (4242)`);
    await encrypt(inPlace(table));
    await owner.run(change);
    await expect(decrypt(inPlace(table))).rejects.toMatchObject({ code, message: expect.not.stringContaining('4242') });
    await decrypt({ ...here(table), into: `${table}_rows` });
    expect(await owner.rows(`TABLE ${table}_rows`)).toEqual([{ id: 4242, next: 4243 }]);
  });
});

it('its ciphertext is never the target of another run', async () => {
  await expect(encrypt({ ...here('kept'), targetSchema: 'public', as: 'busy', replace: true })).rejects.toMatchObject({
    message: expect.stringContaining('only copy'),
  });
});
