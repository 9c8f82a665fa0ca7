// What the catalogs say of any object, whatever its kind.
import { sql } from 'kysely';
import type { ObjectAddress } from '../../core/format/manifest/schema-definition.js';
import type { Session } from '../postgres/session.js';
import type { Sql, TableName } from '../postgres/sql.js';
import type { Key } from './graph.js';

export interface ObjectFacts {
  key: Key;
  /** For a person. */
  label: string;
  /** In SQL, and as pg_get_object_address takes it. */
  identity: string;
  address: ObjectAddress;
  /** For an operator or a function. */
  schema: string | null;
  /** COMMENT statements, for its columns too. */
  comments: string[];
  /** What binds it in a way that could not be restored. */
  ties: string[];
  /** For a table: itself or the partitioned table at its root, and those that inherit from it to any depth. */
  table: TableName | null;
  heirs: TableName[];
}

const nameOf = (oid: Sql): Sql => sql`(
  SELECT json_build_object('schema', nspname, 'name', relname) FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE c.oid = ${oid})`;

const COMMENTED = sql`CASE o.type
  WHEN 'domain constraint' THEN (SELECT format('CONSTRAINT %I ON DOMAIN %s', conname, contypid::regtype) FROM pg_constraint WHERE oid = id)
  ELSE CASE WHEN o.type LIKE '% column' THEN 'column' WHEN o.type = 'table constraint' THEN 'constraint'
    WHEN o.type = 'statistics object' THEN 'statistics' WHEN o.type = 'aggregate' THEN 'routine' ELSE o.type END || ' ' || o.identity END`;

/** pg_dump leaves out the comments on row types and on invalid indexes. Every database's `public` begins with one. */
const COMMENTS = sql`
  SELECT format(template, ${COMMENTED}, text) FROM (
    SELECT 'COMMENT ON %s IS %L', objsubid, description FROM pg_description WHERE (classoid, objoid) = (catalog, id)
      AND (catalog, description) <> ('pg_namespace'::regclass, 'standard public schema')
    UNION ALL SELECT 'COMMENT ON %s IS %L', 0, NULL FROM pg_namespace
      WHERE (tableoid, oid, nspname) = (catalog, id, 'public') AND obj_description(oid, 'pg_namespace') IS NULL
    UNION ALL SELECT 'SECURITY LABEL FOR ' || replace(quote_ident(provider), '%', '%%') || ' ON %s IS %L', objsubid, label
      FROM pg_seclabel WHERE (classoid, objoid) = (catalog, id)) AS notes (template, part, text), pg_identify_object(catalog, id, part) AS o
  WHERE NOT EXISTS (SELECT FROM pg_type y JOIN pg_class r ON r.oid = typrelid WHERE (y.tableoid, y.oid) = (catalog, id) AND relkind <> 'c')
    AND NOT EXISTS (SELECT FROM pg_index WHERE t.relkind = 'i' AND indexrelid = id AND NOT indisvalid)
  ORDER BY part`;

const TIES = sql`
  SELECT pg_describe_object(refclassid, refobjid, 0) FROM pg_depend WHERE (classid, objid) = (catalog, id) AND deptype IN ('e', 'x')
  UNION ALL SELECT 'a security label from ' || provider FROM pg_seclabel WHERE (classoid, objoid) = (catalog, id)
  UNION ALL SELECT pg_describe_object('pg_subscription'::regclass, srsubid, 0) FROM pg_subscription_rel WHERE srrelid = t.oid`;

const HEIRS = sql`
  WITH RECURSIVE heirs (oid) AS (
    SELECT inhrelid FROM pg_inherits WHERE inhparent = t.oid AND t.relkind = 'r'
    UNION SELECT inhrelid FROM pg_inherits JOIN heirs ON inhparent = heirs.oid)
  SELECT ${nameOf(sql`heirs.oid`)} FROM heirs`;

/** What follows FROM for some objects, as `given (key, catalog, id)`. */
export const givenKeys = (keys: Iterable<Key>): Sql => sql`
  (SELECT key, split_part(key, ':', 1)::regclass::oid, split_part(key, ':', 2)::oid
   FROM json_array_elements_text(${JSON.stringify([...keys])}) AS key OFFSET 0) AS given (key, catalog, id)`;

export async function describeObjects(session: Session, keys: Iterable<Key>): Promise<Map<Key, ObjectFacts>> {
  const facts = await session.query(sql<ObjectFacts>`
    SELECT key, pg_describe_object(catalog, id, 0) AS label, (pg_identify_object(catalog, id, 0)).identity,
      (SELECT json_build_object('type', type, 'names', object_names, 'args', object_args) FROM pg_identify_object_as_address(catalog, id, 0)) AS address,
      CASE catalog WHEN 'pg_proc'::regclass THEN (SELECT nspname FROM pg_proc p JOIN pg_namespace n ON n.oid = pronamespace WHERE p.oid = id)
        WHEN 'pg_operator'::regclass THEN (SELECT nspname FROM pg_operator p JOIN pg_namespace n ON n.oid = oprnamespace WHERE p.oid = id) END AS schema,
      to_json(ARRAY(${COMMENTS})) AS comments, to_json(ARRAY(${TIES})) AS ties,
      CASE WHEN t.relkind IN ('r', 'p', 'f') THEN ${nameOf(sql`coalesce(pg_partition_root(t.oid)::oid, t.oid)`)} END AS table,
      CASE WHEN t.relhassubclass THEN to_json(ARRAY(${HEIRS})) ELSE '[]' END AS heirs
    FROM ${givenKeys(keys)}
    LEFT JOIN LATERAL (SELECT * FROM pg_class WHERE catalog = 'pg_class'::regclass AND oid = id OFFSET 0) AS t ON true`);
  return new Map(facts.map((fact) => [fact.key, fact]));
}

export async function describeColumn(session: Session, relation: number, column: number): Promise<string> {
  const query = sql<{
    label: string;
  }>`SELECT pg_describe_object('pg_class'::regclass, ${relation}, ${column}) AS label`;
  return (await session.one(query)).label;
}
