// Restores into databases that are not empty, without pg_dump. test/servers/platforms.test.ts has the cases that need a server of their own.
import { beforeEach, describe, expect, it, vi } from 'vitest';
import { decrypt, encrypt, sync } from '../../../src/index.js';
import { cli } from '../../support/cli.js';
import { createDatabase, createRole } from '../../support/database.js';
import { schemaScene } from '../../support/schema-scene.js';
import { contentsOf } from '../in-place/support.js';

beforeEach(() => {
  vi.stubEnv('PATH', '');
  return () => vi.unstubAllEnvs();
});

const scene = (script: string) =>
  schemaScene(() => createDatabase('existing'), script, { schema: undefined, allSchemas: true });
const tenant = await createRole('tenant');

describe("on a platform, whose objects are a superuser's,", async () => {
  const PLATFORM = `GRANT CREATE ON SCHEMA public TO ${tenant}; CREATE SCHEMA auth; GRANT USAGE ON SCHEMA auth TO ${tenant};
    CREATE TYPE auth.level AS ENUM ('one', 'two'); CREATE TABLE auth.users (id serial PRIMARY KEY, level auth.level);
    CREATE TABLE auth.logins (who int REFERENCES auth.users DEFERRABLE INITIALLY DEFERRED); CREATE TABLE auth.steps AS SELECT 1 AS step;
    CREATE FUNCTION auth.me() RETURNS int STABLE LANGUAGE sql AS 'SELECT 1';
    GRANT ALL ON auth.users, auth.logins, auth.users_id_seq TO ${tenant}; GRANT SELECT ON auth.steps TO ${tenant};`;
  const { owner, options, restore } = await scene(`${PLATFORM} SET ROLE ${tenant};
    CREATE TABLE profiles (id int REFERENCES auth.users); CREATE POLICY own ON profiles USING (id = auth.me());
    CREATE FUNCTION greet() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO public.profiles VALUES (NEW.id); RETURN NEW; END';
    CREATE TRIGGER greet AFTER INSERT ON auth.users FOR EACH ROW EXECUTE FUNCTION greet();
    INSERT INTO auth.users (level) VALUES ('one'), ('two'); INSERT INTO auth.logins VALUES (2); RESET ROLE`);
  // This runs before any beforeEach, and pg_dump would name the objects in its own way.
  vi.stubEnv('PATH', '');
  await encrypt({ ...options, source: owner.as(tenant) });
  const onto = async (change = '') => {
    const copy = await createDatabase('platform');
    await copy.run(PLATFORM + change);
    return { copy, run: (more = {}) => restore(copy, { source: copy.as(tenant), ...more }) };
  };

  it('the application comes back, with its rows in their tables and its trigger on them', async () => {
    const { copy, run } = await onto();
    expect(await run({ strict: true })).toMatchObject({ warnings: [], leftOut: [] });
    expect(await contentsOf(copy)).toEqual(await contentsOf(owner));
    expect(await copy.count(`pg_stats WHERE tablename = 'profiles'`)).toBe(1);
  });

  it('what differs is kept and named, and --strict then restores nothing', async () => {
    const { copy, run } =
      await onto(`ALTER TABLE auth.users ADD phone text DEFAULT 'none'; INSERT INTO auth.steps VALUES (2);
      CREATE OR REPLACE FUNCTION auth.me() RETURNS int STABLE LANGUAGE sql AS 'SELECT 2'; GRANT SELECT ON auth.logins TO PUBLIC`);
    const before = await contentsOf(copy);
    await expect(run({ strict: true })).rejects.toMatchObject({ code: 'RESTORE_INCOMPLETE', exitCode: 1 });
    expect(await contentsOf(copy)).toEqual(before);
    expect((await run()).leftOut.map(({ object }) => object).sort()).toEqual([
      'function auth.me()',
      'rows of auth.steps',
      'table auth.logins',
      'table auth.users',
    ]);
    expect(await copy.cells('SELECT *, auth.me() FROM auth.users')).toEqual([
      ['1', 'one', 'none', '2'],
      ['2', 'two', 'none', '2'],
    ]);
  });

  it("the platform's own rows are kept and named, even where the role may write", async () => {
    const { copy, run } = await onto(`GRANT ALL ON auth.steps TO ${tenant}; UPDATE auth.steps SET step = 7`);
    expect((await run()).warnings).toContainEqual(expect.stringMatching(/auth.steps.*keeps its own rows/));
    expect([await copy.column('TABLE auth.steps'), await copy.count('auth.users')]).toEqual([[7], 2]);
  });

  it.each([
    ['has other rows, and keys point to it', `INSERT INTO auth.users VALUES (2, 'one')`, 'ALREADY_EXISTS'],
    ['lacks a column', 'ALTER TABLE auth.users DROP level', 'CANNOT_RESTORE'],
    ['is closed to the role', `REVOKE INSERT ON auth.users FROM ${tenant}`, 'CANNOT_RESTORE'],
  ])('no row is passed over because its table %s', async (_, change, code) => {
    const { copy, run } = await onto(change);
    await expect(run()).rejects.toMatchObject({ code, problem: expect.stringContaining('auth.users') });
    expect(await copy.has('profiles')).toBe(false);
    await run({ excludeTableData: ['auth.users', 'auth.logins'] });
    expect(await copy.count('profiles')).toBe(2);
  });
});

it("a platform's table with no stored row stops nothing, though the role may not read it or make it", async () => {
  const PLATFORM = `GRANT CREATE ON SCHEMA public TO ${tenant}; CREATE SCHEMA cron; GRANT USAGE ON SCHEMA cron TO ${tenant};
    CREATE TABLE cron.job (id int); ALTER TABLE cron.job ENABLE ROW LEVEL SECURITY; CREATE TABLE cron.log AS SELECT 1 AS id;
    GRANT SELECT ON cron.job, cron.log TO ${tenant};`;
  const { options, restore } = await scene(
    `${PLATFORM} CREATE TABLE cron.retired (id int); SET ROLE ${tenant}; CREATE TABLE mine AS SELECT 1 AS id; RESET ROLE`,
  );
  await encrypt({ ...options, excludeTableData: ['cron.log'] });
  const copy = await createDatabase('platform');
  await copy.run(PLATFORM);
  const { leftOut } = await restore(copy, { source: copy.as(tenant) });
  expect(new Set(leftOut.map(({ object }) => object.split(' ').at(-1)))).toEqual(new Set(['cron.retired']));
  expect([await copy.count('mine'), await copy.count('cron.log')]).toEqual([1, 1]);
});

describe('single tables come back into a live database', async () => {
  const { owner, options, common, flags } = await scene(`CREATE TYPE state AS ENUM ('new');
    CREATE TABLE buyers (id int PRIMARY KEY, last int); CREATE TABLE log (id int);
    CREATE TABLE orders (id serial PRIMARY KEY, buyer int REFERENCES buyers, state state); CREATE INDEX ON orders (buyer);
    ALTER TABLE buyers ADD FOREIGN KEY (last) REFERENCES orders; GRANT SELECT ON orders TO ${tenant}; COMMENT ON TABLE orders IS 'sold';
    CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO public.log VALUES (NEW.id); RETURN NEW; END';
    CREATE TRIGGER note AFTER INSERT ON orders FOR EACH ROW EXECUTE FUNCTION note();
    INSERT INTO buyers VALUES (1); INSERT INTO orders (buyer, state) VALUES (1, 'new'), (1, NULL); UPDATE buyers SET last = 2;
    CREATE VIEW open AS SELECT id FROM orders; CREATE MATERIALIZED VIEW counted AS SELECT count(*) FROM open; CREATE INDEX ON counted (count);
    CREATE TABLE fees (amount int CHECK (amount > 0)); CREATE TABLE late_fees () INHERITS (fees); INSERT INTO late_fees VALUES (3);
    CREATE TABLE hits (day int PRIMARY KEY CHECK (day > 0), fee int) PARTITION BY RANGE (day); CREATE TABLE old PARTITION OF hits DEFAULT PARTITION BY LIST (day);
    CREATE TABLE oldest PARTITION OF old DEFAULT; CREATE INDEX own_name ON oldest (fee); CREATE INDEX ON hits (fee); INSERT INTO hits VALUES (1)`);
  await encrypt(options);
  const before = await contentsOf(owner);
  const back = (tables: string[], more = {}) => decrypt({ ...common, ledger: false, tables, restore: true, ...more });

  it.each([
    ['DROP TABLE orders CASCADE; DROP TYPE state', ['orders']],
    ['TRUNCATE orders, buyers', ['orders', 'buyers']],
    ['DROP TABLE late_fees', ['late_fees']],
    ['DROP TABLE old', ['hits']],
  ])('after %s', async (mistake, tables) => {
    await owner.run(mistake);
    expect(await back(tables)).toMatchObject({ warnings: [], leftOut: [] });
    expect(await contentsOf(owner)).toEqual(before);
  });

  it('but not over rows, and an heir that went too is named', async () => {
    await expect(back(['orders'])).rejects.toMatchObject({ code: 'ALREADY_EXISTS' });
    await owner.run('DROP TABLE fees CASCADE');
    expect((await back(['fees'])).warnings).toEqual([expect.stringContaining('public.late_fees')]);
    await back(['late_fees']);
    expect(await contentsOf(owner)).toEqual(before);
  });

  it('or are printed as SQL that makes them', async () => {
    const { stdout, status } = await cli(['decrypt', '--all-schemas', '--print-sql', ...flags]);
    const copy = await createDatabase('printed');
    await copy.run(`${stdout} RESET search_path`);
    const ofDefinitions = (lines: string[]) =>
      lines.filter((line) => !/^\w+: |^counted m|^\(public,orders_id_seq/.test(line));
    expect([status, ofDefinitions(await contentsOf(copy))]).toEqual([0, ofDefinitions(before)]);
  });

  it('from an earlier version, once a sync has seen the loss', async () => {
    await owner.run('DROP TABLE orders CASCADE');
    await sync(options);
    await expect(back(['orders'])).rejects.toMatchObject({ remedy: expect.stringContaining('--as-of') });
    await back(['orders'], { asOf: 1 });
    expect(await contentsOf(owner)).toEqual(before);
  });
});
