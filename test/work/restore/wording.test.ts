import { expect, it } from 'vitest';
import { normalizeSql } from '../../../src/db/ddl/database/normalize.js';
import { forVersion } from '../../../src/db/ddl/for-version.js';

it.each([
  [18, 'ALTER TABLE ONLY é.t ALTER COLUMN c SET NOT NULL', 'ALTER TABLE "é"."t" ALTER COLUMN "c" SET NOT NULL'],
  [
    18,
    `SET a.b = 'é'; CREATE UNLOGGED TABLE s.t (c int) PARTITION BY LIST (c)`,
    `SET a.b = 'é'; CREATE TABLE s.t (c int) PARTITION BY LIST (c)`,
  ],
  [18, `CREATE UNLOGGED TABLE s.t (c text DEFAULT ') PARTITION BY ')`, undefined],
  [
    17,
    'ALTER TABLE s.t ADD CONSTRAINT n NOT NULL c NO INHERIT; SELECT 1',
    'ALTER TABLE "s"."t" ALTER COLUMN "c" SET NOT NULL; SELECT 1',
  ],
  [17, 'ALTER TABLE s.t ADD CONSTRAINT n NOT NULL c NOT VALID', undefined],
  [
    17,
    `CREATE PUBLICATION p WITH (publish = 'insert', publish_generated_columns = none)`,
    `CREATE PUBLICATION p WITH (publish = 'insert')`,
  ],
  [17, `CREATE PUBLICATION p WITH (publish = 'insert', publish_generated_columns = stored)`, undefined],
  [15, 'CREATE TABLE s.t (system_user int)', undefined],
  [14, 'CREATE UNLOGGED SEQUENCE s.q', 'CREATE SEQUENCE s.q'],
  [
    13,
    'CREATE TYPE s.r AS RANGE (subtype = int, multirange_type_name = s."a,b", collation = c)',
    'CREATE TYPE s.r AS RANGE (subtype = int, collation = c)',
  ],
])('version %i takes %s', async (major, text, reworded) => {
  expect(await forVersion(text, major * 10000)).toBe(reworded ?? text);
});

it.each([
  [`SELECT a AND (b AND c), '-1'::integer AS int4`, 'SELECT a AND b AND c, -1', true],
  [
    'CREATE FUNCTION f() RETURNS int STABLE LANGUAGE sql AS $a$x$a$',
    'CREATE FUNCTION f() RETURNS int LANGUAGE sql STABLE AS $$x$$',
    true,
  ],
  ['SELECT a AND (b OR c)', 'SELECT (a AND b) OR c', false],
  ['SELECT a::s.t', 'SELECT a', false],
  [`SELECT 'A'`, `SELECT 'a'`, false],
])('%s means %s: %s', async (one, other, isSame) => {
  expect((await normalizeSql(one)) === (await normalizeSql(other))).toBe(isSame);
});
