import { Random } from '../../dev/tables/random.js';
import type { Db } from './database.js';

/** Its keys are to be indexed. Some rows have no parent, and some parents no rows. */
export const LIBRARY = `
  CREATE TABLE readers (id int PRIMARY KEY, card text UNIQUE, town int, mentor int REFERENCES readers);
  CREATE TABLE loans (id bigint PRIMARY KEY, reader int REFERENCES readers, days int) PARTITION BY RANGE (id);
  CREATE TABLE old_loans PARTITION OF loans FOR VALUES FROM (0) TO (20); CREATE TABLE new_loans PARTITION OF loans DEFAULT;
  CREATE TABLE fines (id int PRIMARY KEY, loan bigint REFERENCES loans, reader int REFERENCES readers);
  INSERT INTO readers SELECT n, CASE WHEN n % 7 > 0 THEN 'card ' || n END, n % 5, nullif(n / 3, 0) FROM generate_series(1, 60) AS n;
  INSERT INTO loans SELECT n, nullif(n * 7 % 45, 0), n % 11 FROM generate_series(1, 150) AS n;
  INSERT INTO fines SELECT n, nullif(n * 3 % 50, 0), nullif(n % 13, 0) FROM generate_series(1, 70) AS n`;

export async function plainAnswer(db: Db, text: string, values: unknown[] = []) {
  const { fields, rows } = await db.client.query({
    text,
    values,
    rowMode: 'array',
    types: { getTypeParser: () => String },
  });
  return { columns: fields.map(({ name }) => name), rows };
}

/** Lookups in LIBRARY, joined in ways that may or may not let one side's keys narrow the other. */
export function randomQueries(seed: number, count: number) {
  const random = new Random(seed);
  const n = () => random.between(1, 24);
  const oneOf = (...makers: (() => string)[]) => random.pick(makers)();
  const lookup = (column: string) =>
    random.pick([
      `${column} = ${n()}`,
      `${column} IN (${n()}, ${n()}, NULL)`,
      `${column} = ANY ('{${n()},7}')`,
      `${column} BETWEEN ${n()} AND ${n() + 6}`,
      `${column} IN (VALUES (${n()}), (${n()}))`,
      `${column} IN (SELECT unnest(ARRAY[${n()}, ${n()}]))`,
    ]);
  const atom = () =>
    oneOf(
      () => lookup(random.pick(['r.id', 'l.id', 'l.reader', 'r.mentor'])),
      () => `r.card = 'card ${n()}'`,
      () => random.pick(['l.id IS NULL', 'r.id IS NULL', 'l.days < 6', 'r.town = 1']),
      () => `${random.pick(['', 'NOT'])} EXISTS (SELECT FROM fines f WHERE f.loan = l.id AND ${lookup('f.reader')})`,
      () => `r.id ${random.pick(['', 'NOT'])} IN (SELECT reader FROM fines f WHERE ${lookup('f.id')})`,
      () => `(SELECT count(*) FROM fines f WHERE f.reader = r.id) > 5`,
    );
  const condition = () =>
    oneOf(
      atom,
      () => `(${atom()} AND ${atom()})`,
      () => `(${atom()} OR ${atom()})`,
      () => `NOT ${atom()}`,
    );
  const loans = () =>
    random.pick([
      'loans',
      'loans',
      'new_loans',
      '(SELECT id, reader, count(*) OVER (PARTITION BY reader) AS days FROM loans)',
      '(SELECT id, reader, rank() OVER (ORDER BY id) AS days FROM loans)',
      '(SELECT min(id) AS id, reader, count(*) AS days FROM loans GROUP BY reader)',
      '(SELECT min(id) AS id, reader, count(*) AS days FROM loans GROUP BY ROLLUP (reader))',
      '(SELECT DISTINCT ON (days) * FROM loans ORDER BY days, id)',
      '(SELECT * FROM loans ORDER BY id LIMIT 30)',
      '(TABLE loans UNION ALL SELECT loan, reader, 0 FROM fines)',
      '(SELECT id, reader, 0 AS days FROM loans EXCEPT SELECT loan, reader, 0 FROM fines)',
      `(SELECT f.id, k.reader, k.days FROM fines f ${random.pick(['', 'LEFT'])} JOIN loans k ON k.id = f.loan)`,
    ]);
  return Array.from({ length: count }, () => {
    const join = random.pick(['JOIN', 'JOIN', 'LEFT JOIN', 'RIGHT JOIN', 'FULL JOIN']);
    const on = `l.reader = r.${random.pick(['id', 'id', 'mentor'])} AND ${oneOf(
      () => 'true',
      () => 'true',
      atom,
    )}`;
    const where = `${lookup(random.pick(['r.id', 'l.id', 'l.reader']))} ${random.pick(['AND', 'AND', 'AND', 'OR'])} ${oneOf(() => 'true', condition)}`;
    return `SELECT r.id, r.card, l.* FROM readers r ${join} ${loans()} l ON ${on} WHERE ${where} ORDER BY 1, 3, 4, 5`;
  });
}
