// The provider knows the columns' names and nothing else, so the script leaves types and NULLs to the owner's server.
import { printable } from '../../../core/errors.js';
import type { FunctionalDependency } from '../../../core/fds/name-dependencies.js';
import { quoteName } from '../../../db/postgres/sql.js';

export interface SuggestedRelation {
  name: string;
  columns: string[];
  /** Empty for a table that has no key, because some of its rows are duplicates. */
  key: string[];
  /** Why it was split off. The first relation, which keeps a row for each of the table's, has none. */
  reason?: string;
}

/** `columns` of `relation` hold the key of `references`, under the same names. */
export interface SuggestedForeignKey {
  relation: string;
  columns: string[];
  references: string;
}

export interface Schema {
  relations: SuggestedRelation[];
  foreignKeys: SuggestedForeignKey[];
  /** Under `--near`: the rules that only nearly hold, and must hold exactly before the table can be split. */
  repairFirst?: FunctionalDependency[];
}

const list = (columns: string[]): string => columns.map(quoteName).join(', ');

/** A string constant, whatever `standard_conforming_strings` is. */
function text(value: string): string {
  return `${value.includes('\\') ? 'E' : ''}'${value.replaceAll('\\', '\\\\').replaceAll("'", "''")}'`;
}

const values = (rows: string[][]): string => rows.map((row) => `\n    (${row.map(text).join(', ')})`).join(',');

function createTables(table: string, relations: SuggestedRelation[]): string {
  const creations = relations.map(
    ({ name, columns }) => `
  CREATE TABLE ${quoteName(name)} AS
    SELECT ${list(columns)} FROM ${quoteName(table)} WITH NO DATA;`,
  );
  return `
  -- The tables, with the types and collations of the columns that they come from.${creations.join('')}`;
}

function copyRows(table: string, [main, ...others]: SuggestedRelation[]): string {
  const insertions = others.map(
    ({ name, columns }, at) => ` _f2_${at + 1} AS (
    INSERT INTO ${quoteName(name)}
    SELECT DISTINCT ON (ROW(${list(columns)})::text COLLATE "C")
      ${list(columns)} FROM ${quoteName(table)}
  )`,
  );
  return `
  -- The rows, in one statement and so from one snapshot. They are compared as text, which every type has.
  WITH${insertions.join(',')}
  INSERT INTO ${quoteName(main!.name)} SELECT ${list(main!.columns)} FROM ${quoteName(table)};`;
}

function copyNotNull(table: string, relations: SuggestedRelation[]): string {
  return `
  -- NOT NULL, where the column had it.
  FOR _f2_table, _f2_columns IN
    SELECT made.attrelid::regclass, string_agg(format('ALTER %I SET NOT NULL', made.attname), ', ')
    FROM pg_attribute made JOIN pg_attribute original USING (attname)
    WHERE original.attrelid = ${text(quoteName(table))}::regclass AND original.attnotnull AND original.attnum > 0
      AND made.attrelid = ANY (ARRAY[${relations.map(({ name }) => text(quoteName(name))).join(', ')}]::regclass[])
    GROUP BY 1
  LOOP
    EXECUTE format('ALTER TABLE %s %s', _f2_table, _f2_columns);
  END LOOP;`;
}

function addKeys(relations: SuggestedRelation[]): string {
  const keys = relations.flatMap(({ name, key }) => (key.length > 0 ? [[quoteName(name), list(key)]] : []));
  return `
  -- The keys. One that repeats would join into rows that the table does not have.
  FOR _f2_table, _f2_columns IN VALUES${values(keys)}
  LOOP
    EXECUTE format('SELECT true FROM %s GROUP BY ROW(%s)::text COLLATE "C" HAVING count(*) > 1', _f2_table, _f2_columns)
      INTO _f2_repeats;
    IF _f2_repeats THEN
      RAISE EXCEPTION '(%) is no key of %: these are not the rows that the suggestion was made for', _f2_columns, _f2_table
        USING ERRCODE = 'unique_violation', HINT = 'Run f2-pg sync, and ask for a new suggestion.';
    END IF;
    BEGIN
      BEGIN
        EXECUTE format('ALTER TABLE %s ADD PRIMARY KEY (%s)', _f2_table, _f2_columns);
      EXCEPTION WHEN not_null_violation THEN
        EXECUTE format('ALTER TABLE %s ADD UNIQUE (%s)', _f2_table, _f2_columns);
        RAISE WARNING 'The key (%) of % has a NULL, so it is UNIQUE. Join on it with IS NOT DISTINCT FROM.', _f2_columns, _f2_table;
      END;
    EXCEPTION WHEN undefined_object OR undefined_function OR unique_violation OR program_limit_exceeded THEN
      RAISE WARNING 'The key (%) of % gets no constraint (%). Join on its text.', _f2_columns, _f2_table, SQLERRM;
    END;
  END LOOP;`;
}

function addForeignKeys(foreignKeys: SuggestedForeignKey[]): string {
  const rows = foreignKeys.map(({ relation, columns, references }) => [
    quoteName(relation),
    list(columns),
    quoteName(references),
  ]);
  return `
  -- The foreign keys.
  FOR _f2_table, _f2_columns, _f2_referred IN VALUES${values(rows)}
  LOOP
    BEGIN
      EXECUTE format('ALTER TABLE %s ADD FOREIGN KEY (%s) REFERENCES %s (%2$s)', _f2_table, _f2_columns, _f2_referred);
    EXCEPTION WHEN invalid_foreign_key OR too_many_columns THEN
      RAISE WARNING '% gets no foreign key to %, whose key has no constraint.', _f2_table, _f2_referred;
    END;
  END LOOP;`;
}

/** A line break in a name would end the comment, so no control character is written. */
function repairNotice(rules: FunctionalDependency[]): string {
  if (rules.length === 0) return '';
  const lines = rules.map(({ lhs, rhs }) => `--   ${printable(`${list(lhs)} -> ${quoteName(rhs)}`)}\n`);
  return `-- These rules must be repaired first, with f2-pg clean or by hand. While a row breaks one, this script fails.
${lines.join('')}`;
}

/** One statement that copies `table` into the relations. */
export function migrationScript(table: string, { relations, foreignKeys, repairFirst = [] }: Schema): string {
  if (relations.length < 2) return '-- The table stays whole, so there is nothing to run.';
  const steps = [
    createTables(table, relations),
    copyRows(table, relations),
    copyNotNull(table, relations),
    addKeys(relations),
    ...(foreignKeys.length > 0 ? [addForeignKeys(foreignKeys)] : []),
  ];
  const body = `
#variable_conflict use_column
DECLARE
  _f2_table text; _f2_columns text; _f2_referred text; _f2_repeats boolean;
BEGIN
  SET LOCAL row_security = off;
  SET LOCAL extra_float_digits = 3;
${steps.join('\n')}
END
`;
  let tag = '$f2$';
  for (let number = 2; body.includes(tag); number++) tag = `$f2_${number}$`;
  return `${repairNotice(repairFirst)}-- Run this where the search path leads to the plaintext table. It makes all the new tables or none,
-- and does not change that table.
DO ${tag}${body}${tag};`;
}
