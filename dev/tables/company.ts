// A company's database: 70 related tables in five schemas, most of them small, with views, triggers and comments.
const SCHEMAS = ['people', 'staff', 'making', 'buying', 'selling'];
const TABLES = 70;
/** The largest table's rows. Each next one has a fifth fewer. */
const MOST_ROWS = 100_000;

/** A number below `limit` that depends on the row, and is the same on every run. */
const drawn = (salt: number, limit: number): string => `abs(hashint8(i * 1000::int8 + ${salt})::int8) % ${limit}`;

function tableScript(index: number, scale: number): string {
  const nameOf = (at: number): string => `${SCHEMAS[at % SCHEMAS.length]!}.table_${at}`;
  const rowsOf = (at: number): number => Math.max(5, Math.ceil(scale * MOST_ROWS * 0.8 ** at));
  const [name, parent] = [nameOf(index), Math.min(TABLES - 1, index + 7)];
  const columns = [
    ['id serial PRIMARY KEY', 'i'],
    [`parent_id int NOT NULL REFERENCES ${nameOf(parent)}`, `1 + ${drawn(1, rowsOf(parent))}`],
    ['name varchar(50) NOT NULL', `'Item ' || left(md5((${drawn(2, 5000)})::text), 12)`],
    ['quantity smallint CHECK (quantity > 0)', `1 + ${drawn(3, 40)}`],
    ['price numeric(12, 4)', `(${drawn(4, 300_000)}) / 100.0`],
    ['row_guid uuid NOT NULL UNIQUE', `md5('${index} ' || i)::uuid`],
    ['modified timestamp NOT NULL DEFAULT now()', `date '2020-01-01' + (${drawn(5, 1100)})::int`],
    ['is_active boolean', `${drawn(6, 10)} > 0`],
    ['note text', `CASE WHEN ${drawn(7, 4)} = 0 THEN md5(i::text) END`],
  ].slice(0, 9 - (index % 4));
  const extras = `
    CREATE VIEW ${name}_totals AS SELECT parent_id, sum(quantity * price) AS total FROM ${name} GROUP BY parent_id;
    CREATE TRIGGER checked BEFORE UPDATE ON ${name} FOR EACH ROW EXECUTE FUNCTION public.keep_id();`;
  return `
    CREATE TABLE ${name} (${columns.map(([definition]) => definition).join(', ')});
    INSERT INTO ${name} SELECT ${columns.map(([, value]) => value).join(', ')} FROM generate_series(1, ${rowsOf(index)}) AS i;
    CREATE INDEX ON ${name} (parent_id);
    COMMENT ON TABLE ${name} IS 'Table ${index} of ${TABLES}';
    ${index % 3 === 0 ? extras : ''}`;
}

export function companyScript(scale: number): string {
  return [
    ...SCHEMAS.map((schema) => `CREATE SCHEMA ${schema};`),
    `CREATE FUNCTION keep_id() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.id := OLD.id; RETURN NEW; END';`,
    // Parents first.
    ...Array.from({ length: TABLES }, (_, at) => tableScript(TABLES - 1 - at, scale)),
    'ANALYZE',
  ].join('\n');
}
