// Random writes and DDL, for histories of a store.
import { Random } from '../../dev/tables/random.js';
import type { Db } from './database.js';

const NAMES = ['a', 'b', 'c', 'd'];
const SCHEMAS = ['public', 'shop'];

export const FIRST_STATE = `
  CREATE SCHEMA shop; CREATE SEQUENCE counter;
  CREATE TABLE a (id int, kind int, note text); INSERT INTO a SELECT n, n % 5, 'note ' || n % 7 FROM generate_series(1, 120) n;
  CREATE TABLE shop.b (id int, kind int, note text); INSERT INTO shop.b SELECT n % 9, n % 3, NULL FROM generate_series(1, 30) n;
  CREATE TABLE whole (id int, kind int, note text) PARTITION BY LIST (kind)`;

/** Statements that the server may refuse, such as for a name that is taken. */
export async function randomChange(random: Random, db: Db): Promise<string> {
  const tables = await db.column(`
    SELECT format('%I.%I', schemaname, tablename) FROM pg_tables
    WHERE schemaname IN ('public', 'shop') AND tablename <> 'whole' ORDER BY 1`);
  const [name, schema, n] = [random.pick(NAMES), random.pick(SCHEMAS), random.between(1, 1000)];
  const rows = `SELECT n + ${n}, n % 4, 'new ' || n FROM generate_series(1, ${random.pick([0, 3, 40, 110])}) n`;
  const create = (table: string) => `CREATE TABLE ${table} (id int, kind int, note text); INSERT INTO ${table} ${rows}`;
  if (tables.length === 0) return create(`${schema}.${name}`);
  const [table, other] = [random.pick(tables), random.pick(tables)];
  const bare = (qualified: string) => qualified.split('.')[1];
  const writes = [
    `INSERT INTO ${table} (id, kind, note) ${rows}`,
    `INSERT INTO ${table} SELECT * FROM ${table} WHERE id % 4 = 0`,
    `DELETE FROM ${table} WHERE id % 7 = ${n % 7}`,
    `UPDATE ${table} SET kind = ${n % 3} WHERE id % 5 = ${n % 5}`,
    `UPDATE ${table} SET note = repeat('x', ${n % 40}) WHERE id % 11 = ${n % 11}`,
  ];
  return random.pick([
    ...writes,
    ...writes,
    ...writes,
    `TRUNCATE ${table}`,
    `SELECT nextval('counter')`,
    create(`${schema}.${name}`),
    `DROP TABLE ${table} CASCADE`,
    `DROP TABLE ${table} CASCADE; ${create(table)}`,
    `ALTER TABLE ${table} RENAME TO ${name}`,
    `ALTER TABLE ${table} SET SCHEMA ${schema}`,
    `ALTER TABLE ${table} RENAME TO spare; ALTER TABLE ${other} RENAME TO ${bare(table)};
     ALTER TABLE ${table.split('.')[0]}.spare RENAME TO ${bare(other)}`,
    `ALTER TABLE ${table} RENAME id TO spare; ALTER TABLE ${table} RENAME kind TO id; ALTER TABLE ${table} RENAME spare TO kind`,
    `ALTER TABLE ${table} ADD extra int DEFAULT ${n}`,
    `ALTER TABLE ${table} DROP extra CASCADE`,
    `CREATE OR REPLACE VIEW ${schema}.v AS SELECT id FROM ${table} WHERE id > ${n}`,
    `CREATE INDEX ON ${table} (id)`,
    `ALTER TABLE whole ATTACH PARTITION ${table} DEFAULT`,
    `ALTER TABLE whole DETACH PARTITION ${table}`,
  ]);
}
