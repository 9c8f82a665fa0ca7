// The tables of every run. Their rows are computed here, so the checks owe nothing to f2-pg or to a server.
import type { Database } from './site.js';

export const TABLES = ['customers', 'orders'] as const;
export type Table = (typeof TABLES)[number];

const VERSIONS = ['earlier', 'current', 'reloaded'] as const;
export type Version = (typeof VERSIONS)[number];

/** A role that has column privileges only, and so cannot LOCK. */
export const READER = 'reader';

const [ID_DIGITS, LONGEST_CELL] = [3, 10];
const COLUMNS = { customers: 'id, zip, city', orders: 'id, customer, item, price' };

export const DEFINITION = `
  CREATE SCHEMA shop;
  CREATE TABLE shop.customers (id int PRIMARY KEY, zip int NOT NULL, city text);
  CREATE TABLE shop.orders (id int PRIMARY KEY, customer int REFERENCES shop.customers, item text, price int CHECK (price > 0))`;

export const READER_GRANTS = `GRANT USAGE ON SCHEMA shop TO ${READER};
  DO $$ DECLARE each record; BEGIN
    FOR each IN SELECT table_name, column_name FROM information_schema.columns WHERE table_schema = 'shop' LOOP
      EXECUTE format('GRANT SELECT (%I) ON shop.%I TO ${READER}', each.column_name, each.table_name);
    END LOOP;
  END $$`;

/** Versions share most rows and all widths, so that a sync can be a delta. */
function rowsOf(table: Table, version: Version): (string | number)[][] {
  const shift = VERSIONS.indexOf(version);
  return Array.from({ length: table === 'customers' ? 30 : 150 + shift }, (_, at) => {
    const n = table === 'customers' ? at : at + shift;
    const kind = (n + (n % 5 === 0 ? shift : 0)) % 7;
    return table === 'customers'
      ? [100 + n, 1000 + kind, `city-${kind % 3}`]
      : [100 + n, 100 + (n % 30), `item-${kind}`, 10 + (kind % 4)];
  });
}

export const TRUNCATE = 'TRUNCATE shop.customers, shop.orders';

export function insertions(version: Version): string {
  const values = (table: Table): string[] => rowsOf(table, version).map((row) => `('${row.join("','")}')`);
  return TABLES.map((table) => `INSERT INTO shop.${table} VALUES ${values(table).join()}`).join(';');
}

/** Unlike a reload, it leaves the tables their files, so a sync can go by their stamps. */
export const rewrite = (version: Version): string =>
  `DELETE FROM shop.orders; DELETE FROM shop.customers; ${insertions(version)}`;

/** Adds a last column that repeats each row's id, to make the table about this large. Only a large table is staged. */
export function ballast(table: Table, mebibytes: number): string {
  const times = Math.ceil((mebibytes * 2 ** 20) / rowsOf(table, 'earlier').length / ID_DIGITS);
  return `ALTER TABLE shop.${table} ADD ballast text GENERATED ALWAYS AS (repeat(id::text, ${times})) STORED`;
}

/** A ballast that is damaged stays, so that its line matches no version. */
function withoutBallast(line: string): string {
  const cells = line.split(',');
  const last = cells.at(-1)!;
  return last.length > LONGEST_CELL && last.replaceAll(cells[0]!, '') === '' ? cells.slice(0, -1).join() : line;
}

/** Which version these lines of CSV are, exactly. */
export function versionOf(table: Table, lines: string[]): Version {
  const text = (rows: string[]): string => rows.toSorted().join('\n');
  const version = VERSIONS.find((each) => text(rowsOf(table, each).map(String)) === text(lines.map(withoutBallast)));
  if (!version) throw new Error(`The ${lines.length} rows of ${table} are no version that it ever had.`);
  return version;
}

export async function formOf(database: Database, relation: string): Promise<'absent' | 'plain' | 'encrypted'> {
  const columns = await database.column(
    'SELECT attname FROM pg_attribute WHERE attrelid = to_regclass($1) AND attnum > 0',
    relation,
  );
  if (columns.length === 0) return 'absent';
  return columns.includes('_f2_row') ? 'encrypted' : 'plain';
}

export async function readPlain(database: Database, table: Table, relation = `shop.${table}`): Promise<Version> {
  return versionOf(table, await database.column(`SELECT concat_ws(',', ${COLUMNS[table]}) FROM ${relation}`));
}

/** The constraints, indexes and views of the schema, but for the NOT NULL of a table that a command makes. */
export async function describeShop(database: Database): Promise<string> {
  const lines = await database.column(`
    SELECT conname || ' ' || pg_get_constraintdef(oid) FROM pg_constraint
    WHERE connamespace = to_regnamespace('shop') AND conrelid IS DISTINCT FROM to_regclass('shop.restored')
    UNION ALL SELECT indexdef FROM pg_indexes WHERE schemaname = 'shop'
    UNION ALL SELECT definition FROM pg_views WHERE schemaname = 'shop' ORDER BY 1`);
  return lines.join('\n');
}
