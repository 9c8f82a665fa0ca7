import { sql } from 'kysely';
import { SEQUENCE_OPTIONS } from '../../postgres/sequences.js';
import type { Sql } from '../../postgres/sql.js';
import { collate, COLUMN_TYPE } from '../statements.js';
import type { ObjectKind } from './kind.js';

// The kinds of object that tables are built on. They never hang on a table, so in place they stay where they are.

const setOwner = (kind: Sql, name: Sql, owner: Sql): Sql =>
  sql`format('ALTER %s %s OWNER TO %s', ${kind}, ${name}, ${owner}::regrole)`;
const NO_DROP = sql`'{}'::text[]`;

/** A `public` that has initdb's owner keeps the one that its own server's version gives it. */
export const schemas: ObjectKind = {
  name: 'SCHEMA',
  catalog: 'pg_namespace',
  query: (version) => sql`
    SELECT oid, NULL::oid, 0, ARRAY['CREATE SCHEMA ' || oid::regnamespace,
      CASE WHEN (oid, nspowner) <> (2200, ${version >= 150000 ? sql`'pg_database_owner'::regrole::oid` : sql`10`})
        THEN ${setOwner(sql`'SCHEMA'`, sql`oid::regnamespace`, sql`nspowner`)} END], ${NO_DROP}, NULL
    FROM pg_namespace`,
};

export const extensions: ObjectKind = {
  name: 'EXTENSION',
  catalog: 'pg_extension',
  query: () => sql`
    SELECT oid, NULL::oid, 0, ARRAY[format('CREATE EXTENSION %I WITH SCHEMA %s', extname, extnamespace::regnamespace)], ${NO_DROP}, NULL
    FROM pg_extension`,
};

/** The column that holds the locale has had three names. */
export const collations: ObjectKind = {
  name: 'COLLATION',
  catalog: 'pg_collation',
  query: () => sql`
    SELECT c.oid, NULL::oid, 0, ARRAY[format('CREATE COLLATION %s (%s)', c.oid::regcollation, concat_ws(', ',
        'provider = ' || CASE collprovider WHEN 'i' THEN 'icu' WHEN 'b' THEN 'builtin' ELSE 'libc' END,
        'deterministic = ' || collisdeterministic, 'rules = ' || quote_literal(j ->> 'collicurules'),
        CASE collprovider WHEN 'c' THEN format('lc_collate = %L, lc_ctype = %L', collcollate, collctype)
          ELSE format('locale = %L', coalesce(j ->> 'colllocale', j ->> 'colliculocale', collcollate::text)) END)),
      ${setOwner(sql`'COLLATION'`, sql`c.oid::regcollation`, sql`collowner`)}], ${NO_DROP}, NULL
    FROM pg_collation c, to_jsonb(c) AS j`,
};

const ENUM = sql`format('CREATE TYPE %s AS ENUM (%s)', t.oid::regtype,
  (SELECT string_agg(quote_literal(enumlabel), ', ' ORDER BY enumsortorder) FROM pg_enum WHERE enumtypid = t.oid))`;

const DOMAIN_CHECK = sql`format('CONSTRAINT %I %s', conname, pg_get_constraintdef(k.oid))`;

/** From version 17 on, its NOT NULL has a name. */
const DOMAIN = sql`concat_ws(' ', 'CREATE DOMAIN', t.oid::regtype, 'AS', format_type(t.typbasetype, t.typtypmod),
  ${collate(sql`t.typcollation`, sql`t.typbasetype`)}, 'DEFAULT ' || pg_get_expr(t.typdefaultbin, 0),
  (SELECT 'CONSTRAINT ' || quote_ident(conname) FROM pg_constraint WHERE contypid = t.oid AND contype = 'n' AND conname <> typname || '_not_null'),
  CASE WHEN t.typnotnull THEN 'NOT NULL' END,
  (SELECT string_agg(${DOMAIN_CHECK}, ' ' ORDER BY conname) FROM pg_constraint k WHERE contypid = t.oid AND contype = 'c' AND convalidated))`;

const COMPOSITE = sql`format('CREATE TYPE %s AS (%s)', t.oid::regtype,
  (SELECT string_agg(quote_ident(attname) || ' ' || ${COLUMN_TYPE}, ', ' ORDER BY attnum)
   FROM pg_attribute a WHERE attrelid = t.typrelid AND NOT attisdropped))`;

const RANGE = sql`(
  SELECT format('CREATE TYPE %s AS RANGE (%s)', t.oid::regtype, concat_ws(', ',
    'subtype = ' || format_type(rngsubtype, NULL),
    'multirange_type_name = ' || (to_jsonb(r) ->> 'rngmultitypid')::oid::regtype,
    (SELECT format('subtype_opclass = %s.%I', opcnamespace::regnamespace, opcname) FROM pg_opclass WHERE oid = rngsubopc),
    'collation = ' || nullif(rngcollation, 0)::regcollation, 'subtype_diff = ' || nullif(rngsubdiff::oid, 0)::regproc))
  FROM pg_range r WHERE rngtypid = t.oid AND rngcanonical::oid = 0)`;

/** `detail.unchecked` adds a domain's constraints that are NOT VALID. */
export const types: ObjectKind = {
  name: 'TYPE',
  catalog: 'pg_type',
  query: () => sql`
    SELECT t.oid, NULL::oid, 0, ARRAY[statement, ${setOwner(sql`kind`, sql`t.oid::regtype`, sql`typowner`)}], ${NO_DROP},
      json_build_object('kind', kind, 'unchecked', (
        SELECT string_agg(format('ALTER DOMAIN %s ADD %s', t.oid::regtype, ${DOMAIN_CHECK}), '; ' ORDER BY conname)
        FROM pg_constraint k WHERE contypid = t.oid AND NOT convalidated))
    FROM pg_type t, concat(CASE typtype WHEN 'd' THEN 'DOMAIN' ELSE 'TYPE' END) AS kind,
      coalesce(CASE typtype WHEN 'e' THEN ${ENUM} WHEN 'd' THEN ${DOMAIN} WHEN 'c' THEN ${COMPOSITE} WHEN 'r' THEN ${RANGE} END) AS statement
    WHERE statement IS NOT NULL`,
};

/** Not those of identities. A serial column's has its table as its host, and `detail.bind` ties it to the column. */
export const sequences: ObjectKind = {
  name: 'SEQUENCE',
  catalog: 'pg_class',
  query: () => sql`
    SELECT c.oid, refobjid, 0, ARRAY[
        format('CREATE %sSEQUENCE %s AS %s %s', CASE relpersistence WHEN 'u' THEN 'UNLOGGED ' END, c.oid::regclass, seqtypid::regtype, ${SEQUENCE_OPTIONS}),
        ${setOwner(sql`'SEQUENCE'`, sql`c.oid::regclass`, sql`relowner`)}], ${NO_DROP},
      json_build_object('bind', 'ALTER SEQUENCE ' || c.oid::regclass || ' OWNED BY ' || refobjid::regclass || '.' || quote_ident(attname))
    FROM pg_class c JOIN pg_sequence ON seqrelid = c.oid
    LEFT JOIN pg_depend ON (classid, objid, refclassid) = (c.tableoid, c.oid, c.tableoid) AND deptype IN ('a', 'i')
    LEFT JOIN pg_attribute ON (attrelid, attnum) = (refobjid, refobjsubid)
    WHERE deptype IS DISTINCT FROM 'i'`,
};
