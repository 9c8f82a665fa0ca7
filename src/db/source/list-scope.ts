import { sql } from 'kysely';
import type { Wanted } from '../ddl/database/describe-nodes.js';
import { type Relation, RELATION_COLUMNS, RELATIONS } from '../postgres/catalog.js';
import { LARGE_OBJECTS, MANIFEST_TABLE, RESERVED_PREFIX, SEAL_COLUMN } from '../postgres/names.js';
import type { Session } from '../postgres/session.js';
import { isExcludedBy, isExcludedSchemaBy, isInScope, type Scope } from '../job/table-choice.js';
import { GUARD_TRIGGER } from '../provider/guard.js';

// What some schemas hold. These queries may run under the role's search path.

export interface ChosenTable extends Relation {
  /** For a table that an extension makes: the condition that the user's rows meet, or nothing if all are the user's. */
  ofExtension?: string | null;
}

export interface Listing {
  /** Those that have rows to encrypt. */
  tables: ChosenTable[];
  wanted: Wanted;
}

/** Ours are the ledger's, and those that hold nothing but copies or links. The store of tables in place is guarded. */
function listSchemas(session: Session): Promise<{ name: string; isOurs: boolean; isLink: boolean | null }[]> {
  return session.query(sql`
    SELECT nspname AS name, m.relkind = 'f' AS "isLink",
      nspname = 'f2' AND EXISTS (SELECT FROM pg_catalog.pg_class WHERE (relnamespace, relname) = (n.oid, '_migrations'))
      OR m.oid IS NOT NULL AND NOT EXISTS (SELECT FROM pg_catalog.pg_trigger WHERE (tgrelid, tgname) = (m.oid, ${GUARD_TRIGGER}))
        AND NOT EXISTS (
          SELECT FROM pg_catalog.pg_class c WHERE relnamespace = n.oid AND relkind IN ('r', 'p') AND relname !~ ${`^${RESERVED_PREFIX}`}
            AND NOT EXISTS (SELECT FROM pg_catalog.pg_attribute WHERE (attrelid, attname) = (c.oid, ${SEAL_COLUMN}))) AS "isOurs"
    FROM pg_catalog.pg_namespace n LEFT JOIN pg_catalog.pg_class m ON (m.relnamespace, m.relname) = (n.oid, ${MANIFEST_TABLE})
    WHERE nspname !~ '^(pg_|information_schema$)' ORDER BY nspname`);
}

/** A partition's rows are its root's, unless that is out of scope. */
function listRelations(session: Session, schemas: string[]): Promise<(ChosenTable & { hasColumns: boolean })[]> {
  return session.query(sql`
    SELECT ${RELATION_COLUMNS}, regexp_replace(config.condition, '^\\s*where\\M', '', 'i') AS "ofExtension",
      EXISTS (SELECT FROM pg_catalog.pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped) AS "hasColumns"
    FROM ${RELATIONS} LEFT JOIN (
      SELECT pg_catalog.unnest(extconfig), pg_catalog.unnest(extcondition) FROM pg_catalog.pg_extension) AS config (oid, condition) ON config.oid = c.oid
    WHERE n.nspname = ANY (${schemas}) AND c.relname !~ ${`^${RESERVED_PREFIX}`}
      AND CASE WHEN config.oid IS NULL THEN c.relkind IN ('r', 'p')
          AND NOT EXISTS (SELECT FROM pg_catalog.pg_depend WHERE (classid, objid, deptype) = (c.tableoid, c.oid, 'e'))
        ELSE c.relkind IN ('r', 'p', 'S') END
      AND NOT (c.relispartition AND EXISTS (
        SELECT FROM pg_catalog.pg_partition_ancestors(c.oid) a JOIN pg_catalog.pg_class p ON p.oid = a.relid::pg_catalog.oid
          JOIN pg_catalog.pg_namespace home ON home.oid = p.relnamespace
        WHERE p.oid <> c.oid AND home.nspname = ANY (${schemas})))
    ORDER BY n.nspname, c.relname`);
}

function findLargeObjects(session: Session): Promise<Relation[]> {
  return session.query(sql<Relation>`
    SELECT ${RELATION_COLUMNS} FROM ${RELATIONS}
    WHERE (n.nspname, c.relname) = (${LARGE_OBJECTS.schema}, ${LARGE_OBJECTS.name}) AND EXISTS (SELECT FROM pg_catalog.pg_largeobject_metadata)`);
}

/** Only the whole database takes in the large objects and the rows of extensions' tables. */
export async function listScope(session: Session, scope: Scope, excluded?: string[]): Promise<Listing> {
  const isWholeDatabase = scope.schemas === 'all';
  const [takesSchema, isExcluded] = [isInScope(scope), isExcludedBy(excluded)];
  const all = await listSchemas(session);
  const schemas = all.flatMap(({ name, isOurs }) => (takesSchema(name) && !(isOurs && isWholeDatabase) ? name : []));
  const listed = (await listRelations(session, schemas)).filter(
    (table) => !isExcluded(table) && (isWholeDatabase || table.ofExtension === null),
  );
  const own = listed.filter(({ ofExtension }) => ofExtension === null);
  const largeObjects = isWholeDatabase && !isExcluded(LARGE_OBJECTS) ? await findLargeObjects(session) : [];
  return {
    tables: [...listed.filter(({ kind, hasColumns }) => kind !== 'S' && hasColumns), ...largeObjects],
    wanted: {
      schemas,
      isWholeDatabase,
      isExcluded: isExcludedSchemaBy(scope.excluded),
      tables: own,
      bare: own.filter(({ hasColumns }) => !hasColumns),
      extensionSequences: listed.flatMap(({ kind, oid }) => (kind === 'S' ? oid : [])),
      ownServers: all.flatMap(({ name, isLink }) => (isLink ? name : [])),
    },
  };
}

export const isOfExtension = ({ ofExtension }: ChosenTable): boolean => typeof ofExtension === 'string';
