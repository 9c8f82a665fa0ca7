// The kinds of object that a table can need, described from the catalog. They are for where pg_dump does not reach:
// other schemas, or a machine without it.
import { sql } from 'kysely';
import type { ObjectAddress, SchemaObject } from '../../manifest/schema-definition.js';
import type { Session } from '../../postgres/session.js';
import type { Sql } from '../../postgres/sql.js';
import { serverFacts } from '../../postgres/transaction.js';

export interface Described {
  key: string;
  /** As `view public.totals`. */
  label: string;
  /** In SQL, as is the name. */
  schema: string | null;
  name: string;
  address: ObjectAddress;
  /** Undefined if it is of a kind that cannot be made from here. */
  object?: SchemaObject;
}

const collate = (collation: Sql, type: Sql): Sql =>
  sql`(SELECT 'COLLATE ' || ${collation}::regcollation FROM pg_type b WHERE b.oid = ${type} AND ${collation} NOT IN (0, b.typcollation))`;

/** Of a row of pg_attribute. */
export const columnType = sql`concat_ws(' ', format_type(atttypid, atttypmod), ${collate(sql`attcollation`, sql`atttypid`)})`;

const ENUM = sql`format('CREATE TYPE %s AS ENUM (%s)', o.identity,
  (SELECT string_agg(quote_literal(enumlabel), ', ' ORDER BY enumsortorder) FROM pg_enum WHERE enumtypid = t.oid))`;

const DOMAIN_CHECK = sql`format('CONSTRAINT %I %s', conname, pg_get_constraintdef(k.oid))`;

const DOMAIN = sql`concat_ws(' ', 'CREATE DOMAIN', o.identity, 'AS', format_type(t.typbasetype, t.typtypmod),
  ${collate(sql`t.typcollation`, sql`t.typbasetype`)}, 'DEFAULT ' || pg_get_expr(t.typdefaultbin, 0),
  CASE WHEN t.typnotnull THEN 'NOT NULL' END,
  (SELECT string_agg(${DOMAIN_CHECK}, ' ' ORDER BY conname) FROM pg_constraint k
   WHERE contypid = t.oid AND contype = 'c' AND convalidated))`;

const COMPOSITE = sql`format('CREATE TYPE %s AS (%s)', o.identity,
  (SELECT string_agg(quote_ident(attname) || ' ' || ${columnType}, ', ' ORDER BY attnum)
   FROM pg_attribute WHERE attrelid = t.typrelid AND NOT attisdropped))`;

const RANGE = sql`(
  SELECT format('CREATE TYPE %s AS RANGE (%s)', o.identity, concat_ws(', ', 'subtype = ' || format_type(rngsubtype, NULL),
    'multirange_type_name = ' || (to_jsonb(r) ->> 'rngmultitypid')::oid::regtype,
    (SELECT format('subtype_opclass = %s.%I', opcnamespace::regnamespace, opcname) FROM pg_opclass WHERE oid = rngsubopc),
    'collation = ' || nullif(rngcollation, 0)::regcollation, 'subtype_diff = ' || nullif(rngsubdiff::oid, 0)::regproc))
  FROM pg_range r WHERE rngtypid = t.oid AND rngcanonical::oid = 0)`;

/** The column that holds the locale has had three names. */
const COLLATION = sql`format('CREATE COLLATION %s (%s)', o.identity, concat_ws(', ',
  'provider = ' || CASE collprovider WHEN 'i' THEN 'icu' WHEN 'b' THEN 'builtin' ELSE 'libc' END,
  'deterministic = ' || collisdeterministic, 'rules = ' || quote_literal(j ->> 'collicurules'),
  CASE collprovider WHEN 'c' THEN format('lc_collate = %L, lc_ctype = %L', collcollate, collctype)
    ELSE format('locale = %L', coalesce(j ->> 'colllocale', j ->> 'colliculocale', collcollate::text)) END))`;

export const SEQUENCE_OPTIONS = sql`format('INCREMENT BY %s MINVALUE %s MAXVALUE %s START WITH %s CACHE %s %sCYCLE',
  seqincrement, seqmin, seqmax, seqstart, seqcache, CASE WHEN NOT seqcycle THEN 'NO ' END)`;

/** Each kind's word in ALTER, its statement, its owner and its privileges. */
const MAKERS = sql`
  SELECT CASE typtype WHEN 'd' THEN 'DOMAIN' ELSE 'TYPE' END,
         CASE typtype WHEN 'e' THEN ${ENUM} WHEN 'd' THEN ${DOMAIN} WHEN 'c' THEN ${COMPOSITE} WHEN 'r' THEN ${RANGE} END,
         typowner, typacl
  FROM pg_type t WHERE (t.tableoid, t.oid) = (w.classid, w.objid)
  UNION ALL
  SELECT CASE prokind WHEN 'p' THEN 'PROCEDURE' ELSE 'FUNCTION' END,
         regexp_replace(pg_get_functiondef(p.oid), '^CREATE OR REPLACE', 'CREATE'), proowner, proacl
  FROM pg_proc p WHERE (p.tableoid, p.oid) = (w.classid, w.objid) AND prokind <> 'a'
  UNION ALL
  SELECT 'SEQUENCE', format('CREATE %sSEQUENCE %s AS %s %s', CASE relpersistence WHEN 'u' THEN 'UNLOGGED ' END, o.identity,
                            seqtypid::regtype, ${SEQUENCE_OPTIONS}), relowner, relacl
  FROM pg_class c JOIN pg_sequence ON seqrelid = c.oid WHERE (c.tableoid, c.oid) = (w.classid, w.objid)
  UNION ALL
  SELECT 'COLLATION', ${COLLATION}, collowner, NULL
  FROM pg_collation c, to_jsonb(c) AS j WHERE (c.tableoid, c.oid) = (w.classid, w.objid)
  UNION ALL
  SELECT 'EXTENSION', format('CREATE EXTENSION %I WITH SCHEMA %s', extname, extnamespace::regnamespace), NULL, NULL
  FROM pg_extension e WHERE (e.tableoid, e.oid) = (w.classid, w.objid)
  UNION ALL
  SELECT 'SCHEMA', 'CREATE SCHEMA ' || o.identity, nspowner,
         CASE WHEN nspname = 'public' THEN coalesce(nspacl, acldefault('n', nspowner)) ELSE nspacl END
  FROM pg_namespace n WHERE (n.tableoid, n.oid) = (w.classid, w.objid)`;

/** The statements that turn an object's first privileges into `acl`. `on` is as in GRANT. */
export const grantStatements = (on: Sql, acl: Sql, owner: Sql): Sql => sql`
  CASE WHEN ${acl} IS NULL THEN '{}' ELSE
    ARRAY[format('REVOKE ALL ON %s FROM PUBLIC', ${on})]
    || ARRAY(SELECT format('REVOKE ALL ON %s FROM %s', ${on}, ${owner}::regrole)
                    || coalesce('; GRANT ' || string_agg(privilege_type, ', ') || ' ON ' || ${on} || ' TO ' || ${owner}::regrole, '')
             FROM aclexplode(nullif(${acl}, '{}')) WHERE (grantor, grantee) = (${owner}, ${owner}))
    || ARRAY(SELECT ${grantOf(on, owner, sql`''`)} FROM aclexplode(nullif(${acl}, '{}')) WHERE (grantor, grantee) <> (${owner}, ${owner}))
  END`;

/** One row of aclexplode as a statement. */
export const grantOf = (on: Sql, owner: Sql, columns: Sql): Sql => sql`concat(
  CASE WHEN grantor <> ${owner} THEN 'SET LOCAL ROLE ' || grantor::regrole || '; ' END, 'GRANT ', privilege_type, ${columns},
  ' ON ', ${on}, ' TO ', CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END,
  CASE WHEN is_grantable THEN ' WITH GRANT OPTION' END)`;

/** A `public` that is as initdb made it says nothing, so that a restore keeps the one of its own server's version. */
const access = (version: number): Sql => sql`
  ARRAY(SELECT format('ALTER %s %s OWNER TO %s', m.kind, o.identity, m.owner::regrole)
        WHERE m.owner IS NOT NULL AND NOT (w.objid = 2200 AND m.owner = ${version >= 150000 ? sql`'pg_database_owner'::regrole` : sql`10`}))
  || CASE WHEN NOT EXISTS (SELECT FROM pg_init_privs WHERE (classoid, objoid, initprivs) = (w.classid, w.objid, m.acl))
          THEN ${grantStatements(sql`m.kind || ' ' || o.identity`, sql`m.acl`, sql`m.owner`)} END`;

const COMMENTS = sql`
  ARRAY(SELECT format('COMMENT ON %s %s IS %L', m.kind, o.identity, text)
        FROM (SELECT description FROM pg_description WHERE (classoid, objoid, objsubid) = (w.classid, w.objid, 0)
              UNION ALL SELECT NULL ORDER BY 1 LIMIT 1) AS d (text)
        WHERE CASE WHEN (m.kind, o.identity) = ('SCHEMA', 'public') THEN text IS DISTINCT FROM 'standard public schema'
                   ELSE text IS NOT NULL END)
  || ARRAY(SELECT format('COMMENT ON COLUMN %s.%I IS %L', o.identity, attname, col_description(attrelid, attnum))
           FROM pg_type t JOIN pg_attribute ON attrelid = typrelid
           WHERE (t.tableoid, t.oid) = (w.classid, w.objid) AND col_description(attrelid, attnum) IS NOT NULL ORDER BY attnum)
  || ARRAY(SELECT format('COMMENT ON CONSTRAINT %I ON DOMAIN %s IS %L', conname, o.identity, obj_description(oid, 'pg_constraint'))
           FROM pg_constraint WHERE m.kind = 'DOMAIN' AND contypid = w.objid AND obj_description(oid, 'pg_constraint') IS NOT NULL
           ORDER BY conname)`;

const UNCHECKED = sql`ARRAY(
  SELECT format('ALTER DOMAIN %s ADD %s', o.identity, ${DOMAIN_CHECK}) FROM pg_constraint k
  WHERE m.kind = 'DOMAIN' AND contypid = w.objid AND NOT convalidated ORDER BY conname)`;

/** Call it with only pg_catalog on the search path, so that every name is qualified. */
export async function describeObjects(session: Session, keys: string[]): Promise<Described[]> {
  const { version } = await serverFacts(session);
  const rows = await session.query(sql<Omit<Described, 'object'> & { object: SchemaObject | null }>`
    SELECT w.key, o.type || ' ' || o.identity AS label, o.schema, o.identity AS name,
           (SELECT json_build_object('type', type, 'names', object_names, 'args', object_args)
            FROM pg_identify_object_as_address(w.classid, w.objid, 0)) AS address,
           CASE WHEN m.sql IS NOT NULL THEN json_build_object('kind', m.kind, 'name', o.identity, 'sql', m.sql,
             'unchecked', ${UNCHECKED}, 'comments', ${COMMENTS}, 'access', ${access(version)}) END AS object
    FROM (SELECT key, split_part(key, '/', 1)::oid, split_part(key, '/', 2)::oid, place
          FROM json_array_elements_text(${JSON.stringify(keys)}) WITH ORDINALITY AS given (key, place)) AS w (key, classid, objid, place)
    CROSS JOIN pg_identify_object(w.classid, w.objid, 0) AS o
    LEFT JOIN LATERAL (${MAKERS}) AS m (kind, sql, owner, acl) ON true
    WHERE o.identity IS NOT NULL
    ORDER BY w.place`);
  return rows.map(({ object, ...row }) => ({ ...row, object: object ?? undefined }));
}
