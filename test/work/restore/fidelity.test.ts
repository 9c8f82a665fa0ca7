import { beforeEach, describe, expect, it, vi } from 'vitest';
import { decrypt, encrypt } from '../../../src/index.js';
import { admin, createDatabase, createRole } from '../../support/database.js';
import { schemaScene } from '../../support/schema-scene.js';

// Without pg_dump, so that the catalog alone must describe everything.
beforeEach(() => {
  vi.stubEnv('PATH', '');
  return () => vi.unstubAllEnvs();
});

const version = Number(await (await admin()).value('SHOW server_version_num'));
const scene = (script: string) => schemaScene(() => createDatabase('fidelity'), script);
const inPlace = <T extends object>(options: T) => ({ ...options, target: undefined, inPlace: true });

it('a typed table and an unlogged identity come back as they were', async () => {
  const { owner, options, restore } = await scene(`
    CREATE TYPE reading AS (sensor int, level real); CREATE TABLE readings OF reading (sensor WITH OPTIONS NOT NULL);
    CREATE UNLOGGED TABLE visits (id int GENERATED ALWAYS AS IDENTITY); INSERT INTO readings VALUES (1, 0.5)`);
  const state = `SELECT relname, relpersistence, reloftype::regtype, (SELECT count(*) FROM pg_attribute WHERE attrelid = oid AND attnotnull)
    FROM pg_class WHERE relnamespace = 'public'::regnamespace ORDER BY 1`;
  await encrypt(options);
  const { copy, warnings } = await restore();
  expect([await copy.cells(state), warnings]).toEqual([await owner.cells(state), []]);
});

it.each([
  ['raises', 'SELECT $1 / 0', /"scaled".*division by zero/s],
  ['gives other values', 'SELECT $1 * 100', /"scaled"/],
])(
  'a generated column whose function now %s keeps its values, and the other stays generated',
  async (_, body, warning) => {
    const { options, restore } = await scene(`
    CREATE FUNCTION scale(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT $1 * 10';
    CREATE TABLE sizes (n int, scaled int GENERATED ALWAYS AS (scale(n)) STORED, next int GENERATED ALWAYS AS (n + 1) STORED);
    INSERT INTO sizes VALUES (4); CREATE OR REPLACE FUNCTION scale(int) RETURNS int IMMUTABLE LANGUAGE sql AS '${body}'`);
    await encrypt(options);
    const { copy, tables } = await restore();
    expect(tables[0].warnings).toEqual([expect.stringMatching(warning)]);
    expect(await copy.rows('TABLE sizes')).toEqual([{ n: 4, scaled: 40, next: 5 }]);
    expect(await copy.column(`SELECT attname FROM pg_attribute WHERE attgenerated <> ''`)).toEqual(['next']);
  },
);

it("a plain owner's restore goes on without a function's setting that only a superuser may give", async () => {
  const role = await createRole('plain');
  const { options, restore } = await scene(`CREATE TABLE kept AS SELECT 1 AS id;
    CREATE FUNCTION quiet() RETURNS int SET log_min_messages = fatal LANGUAGE sql AS 'SELECT id FROM kept'`);
  await encrypt(options);
  const copy = await createDatabase('owned', `OWNER ${role}`);
  const { warnings } = await restore(copy, {
    source: Object.assign(new URL(copy.url), { username: role, password: role }).href,
  });
  expect(warnings).toContainEqual(expect.stringContaining('log_min_messages'));
  expect(await copy.value('SELECT quiet()')).toBe(1);
});

describe('in place, a materialized view', () => {
  const SALARIES = `CREATE TABLE salaries AS SELECT 'Ada' AS name;
    CREATE FUNCTION run(statement text) RETURNS SETOF text LANGUAGE plpgsql AS 'BEGIN RETURN QUERY EXECUTE statement; END';`;

  it('that names the table in a string is emptied, and comes back', async () => {
    const { owner, options } = await scene(
      `${SALARIES} CREATE MATERIALIZED VIEW report AS SELECT run('SELECT name FROM public.salaries')`,
    );
    await encrypt({ ...inPlace(options), cascade: true });
    await expect(owner.rows('TABLE report')).rejects.toThrow();
    await decrypt(inPlace(options));
    expect(await owner.column('TABLE report')).toEqual(['Ada']);
  });

  it('whose query is put together as it runs is named in a warning', async () => {
    const { options } = await scene(
      `${SALARIES} CREATE MATERIALIZED VIEW report AS SELECT run('SELECT name FROM public.sal' || 'aries')`,
    );
    const { warnings } = await encrypt({ ...inPlace(options), cascade: true });
    expect(warnings).toContainEqual(expect.stringMatching(/public\.report/));
  });
});

describe.skipIf(version < 180000)('in place, a virtual column', () => {
  const table = (divisor: number) =>
    `CREATE TABLE shares (parts int, share int GENERATED ALWAYS AS (12 / parts) VIRTUAL); INSERT INTO shares VALUES (${divisor})`;

  it('comes back', async () => {
    const { owner, options } = await scene(table(4));
    await encrypt(inPlace(options));
    await decrypt(inPlace(options));
    expect(await owner.column('UPDATE shares SET parts = parts - 1 RETURNING share')).toEqual([4]);
  });

  it('that cannot be read is refused by name, and nothing changes', async () => {
    const { owner, options } = await scene(table(0));
    await expect(encrypt(inPlace(options))).rejects.toThrow(/virtual column "share"/);
    expect(await owner.column('SELECT parts FROM shares')).toEqual([0]);
  });
});
