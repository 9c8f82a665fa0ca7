// What the catalogs say of any object, whatever its kind.
import { sql } from 'kysely';
import type { Session } from '../postgres/session.js';
import type { Sql, TableName } from '../postgres/sql.js';
import type { Key } from './graph.js';

export interface ObjectFacts {
  key: Key;
  /** For a person. */
  label: string;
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

/** pg_dump leaves out the comments on row types and on invalid indexes. */
const COMMENTS = sql`
  SELECT format('COMMENT ON %s %s IS %L',
    CASE WHEN o.type LIKE '% column' THEN 'column' WHEN o.type = 'table constraint' THEN 'constraint'
         WHEN o.type = 'statistics object' THEN 'statistics' WHEN o.type = 'aggregate' THEN 'routine' ELSE o.type END, o.identity, description)
  FROM pg_description, pg_identify_object(classoid, objoid, objsubid) AS o
  WHERE (classoid, objoid) = (catalog, id) AND o.type <> 'type'
    AND NOT EXISTS (SELECT FROM pg_index WHERE t.relkind = 'i' AND indexrelid = id AND NOT indisvalid)
  ORDER BY objsubid`;

const TIES = sql`
  SELECT pg_describe_object(refclassid, refobjid, 0) FROM pg_depend WHERE (classid, objid) = (catalog, id) AND deptype IN ('e', 'x')
  UNION ALL SELECT 'a security label from ' || provider FROM pg_seclabel WHERE (classoid, objoid) = (catalog, id)
  UNION ALL SELECT pg_describe_object('pg_subscription'::regclass, srsubid, 0) FROM pg_subscription_rel WHERE srrelid = t.oid`;

const HEIRS = sql`
  WITH RECURSIVE heirs (oid) AS (
    SELECT inhrelid FROM pg_inherits WHERE inhparent = t.oid AND t.relkind = 'r'
    UNION SELECT inhrelid FROM pg_inherits JOIN heirs ON inhparent = heirs.oid)
  SELECT ${nameOf(sql`heirs.oid`)} FROM heirs`;

export async function describeObjects(session: Session, keys: Iterable<Key>): Promise<Map<Key, ObjectFacts>> {
  const facts = await session.query(sql<ObjectFacts>`
    SELECT key, pg_describe_object(catalog, id, 0) AS label,
      CASE catalog WHEN 'pg_proc'::regclass THEN (SELECT nspname FROM pg_proc p JOIN pg_namespace n ON n.oid = pronamespace WHERE p.oid = id)
        WHEN 'pg_operator'::regclass THEN (SELECT nspname FROM pg_operator p JOIN pg_namespace n ON n.oid = oprnamespace WHERE p.oid = id) END AS schema,
      to_json(ARRAY(${COMMENTS})) AS comments, to_json(ARRAY(${TIES})) AS ties,
      CASE WHEN t.relkind IN ('r', 'p', 'f') THEN ${nameOf(sql`coalesce(pg_partition_root(t.oid)::oid, t.oid)`)} END AS table,
      CASE WHEN t.relhassubclass THEN to_json(ARRAY(${HEIRS})) ELSE '[]' END AS heirs
    FROM (SELECT key, split_part(key, ':', 1)::regclass::oid, split_part(key, ':', 2)::oid
          FROM json_array_elements_text(${JSON.stringify([...keys])}) AS key OFFSET 0) AS given (key, catalog, id)
    LEFT JOIN LATERAL (SELECT * FROM pg_class WHERE catalog = 'pg_class'::regclass AND oid = id OFFSET 0) AS t ON true`);
  return new Map(facts.map((fact) => [fact.key, fact]));
}

export async function describeColumn(session: Session, relation: number, column: number): Promise<string> {
  const query = sql<{
    label: string;
  }>`SELECT pg_describe_object('pg_class'::regclass, ${relation}, ${column}) AS label`;
  return (await session.one(query)).label;
}
