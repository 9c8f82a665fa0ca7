import { sql } from 'kysely';
import { RELATIONS } from '../../postgres/catalog.js';
import type { Session } from '../../postgres/session.js';
import type { TableName } from '../../postgres/sql.js';
import { DependencyGraph, type Key, keyOf } from '../graph.js';

// What a database holds, and which schema each object is in.

export interface Listed extends TableName {
  oid: number;
  /** `pg_class.relkind`. */
  kind: string;
  isPopulated: boolean;
}

export interface Inventory {
  graph: DependencyGraph;
  /** By name, without the system's. */
  schemas: Map<string, Key>;
  /** The schema of each object that is in one. */
  homes: Map<Key, string>;
  relations: Map<Key, Listed>;
  /** The objects that are in no schema, and the extensions. */
  globals: Key[];
  /** The names of the catalogs, by their OIDs. */
  catalogs: Map<number, string>;
}

const GLOBAL_CATALOGS = [
  'extension',
  'am',
  'cast',
  'default_acl',
  'event_trigger',
  'foreign_data_wrapper',
  'foreign_server',
  'language',
  'publication',
  'transform',
];

/** Call it under the catalog's search path. */
export async function takeInventory(session: Session): Promise<Inventory> {
  const graph = await DependencyGraph.ofDatabase(session);
  const schemas = await session.query(sql<{ oid: number; name: string }>`
    SELECT oid, nspname AS name FROM pg_namespace WHERE nspname !~ '^(pg_|information_schema$)' ORDER BY nspname`);
  const homes = await session.query(sql<{ key: Key; schema: string }>`
    SELECT classid::regclass || ':' || objid AS key, nspname AS schema
    FROM pg_depend JOIN pg_namespace n ON (refclassid, refobjid) = (n.tableoid, n.oid) WHERE objid >= 16384 AND deptype <> 'e'`);
  const relations = await session.query(sql<Listed>`
    SELECT c.oid, nspname AS schema, relname AS name, relkind AS kind, relispopulated AS "isPopulated" FROM ${RELATIONS}
    WHERE c.oid >= 16384 AND relkind IN ('r', 'p', 'v', 'm', 'S', 'f') AND relpersistence <> 't' ORDER BY nspname, relname`);
  const each = GLOBAL_CATALOGS.map(
    (name) => sql`SELECT tableoid::regclass || ':' || oid AS key FROM ${sql.id(`pg_${name}`)} WHERE oid >= 16384`,
  );
  const globals = await session.query(sql<{ key: Key }>`${sql.join(each, sql` UNION ALL `)}`);
  const catalogs = await session.query(sql<{ oid: number; name: string }>`
    SELECT oid, relname AS name FROM pg_class WHERE relnamespace = 'pg_catalog'::regnamespace AND relkind = 'r'`);
  const schemaKeys = schemas.map(({ oid, name }) => [keyOf('pg_namespace', oid), name] as const);
  return {
    graph,
    schemas: new Map(schemaKeys.map(([key, name]) => [name, key])),
    homes: new Map([...homes.map(({ key, schema }) => [key, schema] as const), ...schemaKeys]),
    relations: new Map(relations.map((relation) => [keyOf('pg_class', relation.oid), relation])),
    globals: globals.map(({ key }) => key),
    catalogs: new Map(catalogs.map(({ oid, name }) => [oid, name])),
  };
}
