import { Random } from '../../dev/tables/random.js';

// A seeded database that mixes objects, dependencies, roles and settings. A statement that the server turns down is skipped.

export const ROLES = ['f2_ann', 'f2_bo'];

export function randomSchema(seed: number): string[] {
  const random = new Random(seed);
  const below = (limit: number) => random.between(0, limit - 1);
  const pick = <T>(items: T[]) => random.pick(items);
  const schemas = ['public', 'sales', '"Odd.Name"'];
  const made = {
    table: [] as string[],
    view: [] as string[],
    matview: [] as string[],
    pure: [] as string[],
    reader: [] as string[],
    sequence: [] as string[],
  };
  const types: [type: string, value: string][] = [
    ['text', `'w' || n % 3`],
    ['varchar(9)', `'v' || n % 2`],
    ['numeric', 'n / 4.0'],
    ['timestamptz', `timestamptz '2026-03-01 14:30Z' + n * interval '5 hours'`],
    ['int[]', 'ARRAY[n, NULL]'],
  ];
  let count = 0;
  const local = (stem: string) => `${stem}${++count}`;
  const fresh = (kind?: keyof typeof made) => {
    const name = `${pick(schemas)}.${local(kind ?? 'thing')}`;
    if (kind) made[kind].push(name);
    return name;
  };
  const any = (...kinds: (keyof typeof made)[]) =>
    pick([...kinds.flatMap((kind) => made[kind])].concat(made[kinds[0]].length ? [] : 'absent'));
  const role = () => pick(ROLES);
  const fill = (table: string, value: string, from = 1) =>
    `INSERT INTO ${table} (id, val) SELECT n, CASE WHEN n % 4 > 0 THEN ${value} END FROM generate_series(${from}, ${from + below(6)}) AS n`;
  const columns = () => {
    const [type, value] = pick(types);
    const extra = pick([
      '',
      ', num serial',
      ', num int GENERATED ALWAYS AS IDENTITY',
      `, num int GENERATED ALWAYS AS (${any('pure')}(id)) STORED`,
      `, num int DEFAULT nextval('${any('sequence')}')`,
      ', num int NOT NULL DEFAULT 3',
    ]);
    return { list: `id int, val ${type}${extra}`, value: `CAST(${value} AS ${type})` };
  };

  const table = () => {
    const { list, value } = columns();
    const name = fresh('table');
    return [
      `CREATE ${pick(['', '', 'UNLOGGED'])} TABLE ${name} (${list}) ${pick(['', 'WITH (fillfactor = 70)'])}`,
      fill(name, value),
    ];
  };
  const makers: (() => string[] | string)[] = [
    table,
    table,
    () => {
      const { list, value } = columns();
      const [root, middle] = [fresh('table'), fresh()];
      return [
        `CREATE TABLE ${root} (${list}) PARTITION BY RANGE (id)`,
        `CREATE TABLE ${fresh()} PARTITION OF ${root} FOR VALUES FROM (0) TO (3)`,
        `CREATE TABLE ${middle} PARTITION OF ${root} DEFAULT PARTITION BY LIST (id)`,
        `CREATE TABLE ${fresh()} PARTITION OF ${middle} DEFAULT`,
        fill(root, value),
      ];
    },
    () => {
      const parent = any('table');
      const heir = fresh('table');
      return [
        `CREATE TABLE ${heir} (${pick(['', `${local('own')} text`, 'id int'])}) INHERITS (${parent})`,
        `INSERT INTO ${heir} (id) VALUES (2), (50)`,
      ];
    },
    () => {
      const name = fresh();
      types.push([name, `(ARRAY['low', 'high'])[1 + n % 2]`]);
      return `CREATE TYPE ${name} AS ENUM ('low', 'high')`;
    },
    () => {
      const name = fresh();
      types.push([name, 'n']);
      return `CREATE DOMAIN ${name} AS int ${pick(['', 'DEFAULT 1'])} CHECK (${pick(['VALUE > 0', `${any('pure')}(VALUE) > 0`, `${any('reader')}(VALUE) >= 0`])})`;
    },
    () => {
      const [name, [type, value]] = [fresh(), pick(types)];
      types.push([name, `ROW(n, CAST(${value} AS ${type}))`]);
      return `CREATE TYPE ${name} AS (place int, part ${type})`;
    },
    () =>
      `CREATE FUNCTION ${fresh('pure')}(int) RETURNS int IMMUTABLE LANGUAGE ${pick([`sql AS 'SELECT $1 + 1'`, `plpgsql AS 'BEGIN RETURN $1 * 2; END'`, 'sql RETURN $1 + 5', `sql SET work_mem = '1MB' AS 'SELECT $1'`])}`,
    () => {
      const query = `SELECT count(*)::int FROM ${any('table', 'view', 'matview')} WHERE id = $1`;
      return `CREATE FUNCTION ${fresh('reader')}(int) RETURNS int STABLE LANGUAGE ${pick([`sql AS '${query}'`, `plpgsql AS 'BEGIN RETURN (${query}); END'`, `sql BEGIN ATOMIC ${query}; END`])}`;
    },
    () => `CREATE SEQUENCE ${fresh('sequence')} START ${1 + below(9)}`,
    () => `ALTER SEQUENCE ${any('sequence')} OWNED BY ${any('table')}.id`,
    () => {
      const query = pick([
        `SELECT id, val FROM ${any('table', 'view')}`,
        `SELECT a.id, b.val FROM ${any('table')} a JOIN ${any('table', 'view', 'matview')} b USING (id)`,
        `SELECT id, val FROM ${any('table')} GROUP BY id`,
      ]);
      return `CREATE VIEW ${fresh('view')} ${pick(['', 'WITH (security_barrier)'])} AS ${query}`;
    },
    () => {
      const query = `SELECT id, ${pick(['val::text', `${any('reader')}(id)`, `(timestamptz '2026-03-01 16:00Z' + id * interval '1 hour')::date`])} AS val FROM ${any('table', 'view')}`;
      return `CREATE MATERIALIZED VIEW ${fresh('matview')} AS ${query} ${pick(['', '', 'WITH NO DATA'])}`;
    },
    () =>
      `ALTER TABLE ${any('table')} ADD ${pick(['PRIMARY KEY (id)', 'PRIMARY KEY (id)', 'UNIQUE (id, val) DEFERRABLE'])}`,
    () =>
      `ALTER TABLE ${any('table')} ADD FOREIGN KEY (id) REFERENCES ${any('table')} ${pick(['', 'NOT VALID', 'ON DELETE CASCADE'])}`,
    () =>
      `ALTER TABLE ${any('table')} ADD CHECK (${pick(['id BETWEEN 0 AND 99 AND id <> 77', `${any('pure')}(id) > 0`, `${any('reader')}(id) >= 0`, `val::varchar IN ('v0', 'v1')`, 'id < 3'])}) ${pick(['', '', 'NOT VALID', 'NO INHERIT'])}`,
    () =>
      `CREATE INDEX ON ${any('table', 'matview')} (${pick(['id DESC', 'val', `${any('pure')}(id)`])}) ${pick(['', 'WHERE id > 1'])}`,
    () =>
      `ALTER TABLE ${any('table')} ${pick(['ALTER id SET NOT NULL', 'ALTER id SET STATISTICS 50', 'ALTER val SET STORAGE EXTERNAL', 'REPLICA IDENTITY FULL', 'ALTER id SET DEFAULT 9', 'DROP num'])}`,
    () => {
      const name = fresh();
      return [
        `CREATE FUNCTION ${name}() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.id = NEW.id + 1; RETURN NEW; END'`,
        `CREATE TRIGGER ${local('bump')} BEFORE INSERT ON ${any('table')} FOR EACH ROW EXECUTE FUNCTION ${name}()`,
      ];
    },
    () =>
      `CREATE RULE ${local('note')} AS ON DELETE TO ${any('table', 'view')} DO INSTEAD DELETE FROM ${any('table')} WHERE id = OLD.id`,
    () => {
      const name = any('table');
      return [
        `ALTER TABLE ${name} ENABLE ROW LEVEL SECURITY`,
        `CREATE POLICY ${local('mine')} ON ${name} ${pick(['', 'AS RESTRICTIVE'])} TO ${role()} USING (id IN (SELECT id FROM ${any('table', 'view')}))`,
      ];
    },
    () => `ALTER TABLE ${any('table', 'view', 'sequence')} OWNER TO ${role()}`,
    () =>
      `GRANT ${pick(['SELECT', 'ALL', 'UPDATE (id)', 'SELECT, INSERT'])} ON ${any('table', 'view', 'matview', 'sequence')} TO ${pick([role(), 'PUBLIC', `${role()} WITH GRANT OPTION`])}`,
    () =>
      `${pick([`REVOKE ALL ON FUNCTION ${any('pure')} FROM PUBLIC`, `ALTER FUNCTION ${any('pure')} OWNER TO ${role()}`, `GRANT USAGE ON SCHEMA ${pick(schemas)} TO ${role()}`])}`,
    () =>
      `ALTER DEFAULT PRIVILEGES ${pick(['', `IN SCHEMA ${pick(schemas)}`, `FOR ROLE ${role()}`])} GRANT ${pick(['SELECT ON TABLES', 'USAGE ON SEQUENCES'])} TO ${role()}`,
    () =>
      `COMMENT ON ${pick([`TABLE ${any('table')}`, `COLUMN ${any('table', 'view')}.id`, `FUNCTION ${any('pure')}`, `SCHEMA ${pick(schemas)}`])} IS 'it''s \\ odd'`,
    () => `CREATE STATISTICS ${fresh()} ON id, val FROM ${any('table')}`,
    () => `CREATE PUBLICATION ${local('feed')} FOR TABLE ${any('table')} WITH (publish = 'insert')`,
    () => `CREATE OPERATOR ${pick(schemas)}.@@@ (rightarg = int, function = ${any('pure')})`,
    () => `CREATE AGGREGATE ${fresh()} (int) (sfunc = int4pl, stype = int)`,
    () => `SELECT lo_from_bytea(${70_000 + count++}, convert_to(repeat('page', ${below(900)}), 'UTF8'))`,
    () =>
      `DO $$BEGIN EXECUTE format('ALTER DATABASE %I SET ${pick([`timezone = ''Asia/Tokyo''`, `datestyle = ''SQL, DMY''`, 'search_path = sales, public', `app.mode = ''live''`])}', current_database()); END$$`,
  ];
  const opening = [
    ...schemas.slice(1).map((schema) => `CREATE SCHEMA ${schema}`),
    'CREATE TABLE public.seeds AS SELECT 1 AS id',
  ];
  const chosen = [makers[7], table, table, ...Array.from({ length: 25 + below(25) }, () => pick(makers))];
  return [...opening, ...chosen.flatMap((maker) => maker())];
}
