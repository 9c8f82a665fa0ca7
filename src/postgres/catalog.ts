import { sql } from 'kysely';
import { refused } from '../errors.js';
import type { SequenceFacts } from '../manifest/manifest-schema.js';
import { RESERVED_PREFIX, type SpelledName } from './names.js';
import type { Session } from './session.js';
import { quoteName, type Sql, tableId, type TableName } from './sql.js';

export interface Relation extends TableName {
  oid: number;
  /** `pg_class.relkind`. */
  kind: string;
  /** Whether the role may read every column, which LOCK TABLE needs. */
  readable: boolean;
  /** Whether it may read any. */
  partlyReadable: boolean;
}

export interface Column {
  name: string;
  /** In SQL. */
  type: string;
  /** The type's name, if it is built in. */
  builtIn: string | null;
  hasModifier: boolean;
  /** In SQL, if it is not the type's own. */
  collation: string | null;
  /** False if its collation takes some different strings for equal. */
  deterministic: boolean;
  notNull: boolean;
  generated: boolean;
}

const RELATIONS = sql`
  SELECT c.oid, n.nspname AS schema, c.relname AS name, c.relkind AS kind,
         pg_catalog.has_table_privilege(c.oid, 'SELECT') AS readable,
         pg_catalog.has_any_column_privilege(c.oid, 'SELECT') AS "partlyReadable"
  FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace`;

/** Finds a relation through the search path in force. */
export async function findRelation(session: Session, { schema, name }: SpelledName): Promise<Relation | undefined> {
  const spelled = schema === undefined ? quoteName(name) : `${quoteName(schema)}.${quoteName(name)}`;
  const [relation] = await session.query(
    sql<Relation>`${RELATIONS} WHERE c.oid = pg_catalog.to_regclass(${spelled})::pg_catalog.oid`,
  );
  return relation;
}

/** A schema's own tables, by name. A partition counts only if its parent is elsewhere, and an extension's table never. */
export function listTables(session: Session, schema: string): Promise<Relation[]> {
  return session.query(sql<Relation>`${RELATIONS}
    WHERE n.nspname = ${schema} AND c.relkind IN ('r', 'p') AND NOT pg_catalog.starts_with(c.relname::text, ${RESERVED_PREFIX})
      AND NOT (c.relispartition AND EXISTS (
        SELECT FROM pg_catalog.pg_partition_ancestors(c.oid) a JOIN pg_catalog.pg_class p ON p.oid = a.relid::pg_catalog.oid
        WHERE p.oid <> c.oid AND p.relnamespace = n.oid))
      AND NOT EXISTS (SELECT FROM pg_catalog.pg_depend WHERE (classid, objid, deptype) = (c.tableoid, c.oid, 'e'))
    ORDER BY c.relname`);
}

/** Whether `SELECT *` would also give the rows of tables that inherit from this one. */
export async function hasHeirs(session: Session, { oid, kind }: Relation): Promise<boolean> {
  const heirs = sql`SELECT 1 FROM pg_catalog.pg_inherits WHERE inhparent = ${oid} LIMIT 1`;
  return kind === 'r' && (await session.query(heirs)).length > 0;
}

export async function requireTable(session: Session, spelled: SpelledName): Promise<Relation> {
  const relation = await findRelation(session, spelled);
  if (relation && 'rpvmf'.includes(relation.kind)) return relation;
  const name = [spelled.schema, spelled.name].flatMap((part) => (part === undefined ? [] : quoteName(part))).join('.');
  const remedy = 'Check the database and the schema. As in psql, a name with capitals needs double quotes.';
  throw refused('TABLE_NOT_FOUND', `There is no table or view ${name} in ${session.address}.`, remedy);
}

export function listColumns(session: Session, oid: number): Promise<Column[]> {
  return session.query(sql<Column>`
    SELECT a.attname AS name, format_type(a.atttypid, a.atttypmod) AS type,
           CASE WHEN t.typnamespace = 'pg_catalog'::regnamespace THEN t.typname END AS "builtIn",
           a.atttypmod >= 0 AS "hasModifier",
           CASE WHEN a.attcollation NOT IN (0, t.typcollation) THEN a.attcollation::regcollation::text END AS collation,
           coalesce(l.collisdeterministic, true) AS deterministic,
           a.attnotnull AS "notNull", a.attgenerated <> '' AS generated
    FROM pg_attribute a JOIN pg_type t ON t.oid = a.atttypid LEFT JOIN pg_collation l ON l.oid = a.attcollation
    WHERE a.attrelid = ${oid} AND a.attnum > 0 AND NOT a.attisdropped
    ORDER BY a.attnum`);
}

/**
 * The column lists that a unique index proves to be keys. Indexes on collated text are not trusted: an upgrade of the
 * operating system can break them in silence.
 */
export async function listUniqueKeys(session: Session, oid: number): Promise<string[][]> {
  const keys = await session.query(sql<{ columns: string[] }>`
    SELECT json_agg(a.attname) AS columns
    FROM pg_index i
    JOIN pg_class c ON c.oid = i.indrelid
    CROSS JOIN generate_series(0, i.indnkeyatts - 1) AS place
    LEFT JOIN pg_attribute a ON a.attrelid = c.oid AND a.attnum = i.indkey[place]
    JOIN pg_opclass o ON o.oid = i.indclass[place]
    WHERE c.oid = ${oid} AND i.indisunique AND i.indisvalid AND i.indpred IS NULL
      AND (c.relkind = 'p' OR NOT c.relhassubclass)
      AND NOT EXISTS (SELECT FROM pg_constraint WHERE conrelid = c.oid AND contype = 'n' AND NOT convalidated)
    GROUP BY i.indexrelid
    HAVING bool_and(coalesce(a.attnotnull, false) AND o.opcdefault AND i.indcollation[place] IN (0, '"C"'::regcollation))`);
  return keys.map(({ columns }) => columns);
}

export interface Layout {
  /** The planner's guess; 0 if it has none. */
  estimatedRows: number;
  /** Whether all rows are in this server's own tables, which is what an exported snapshot covers. */
  isLocal: boolean;
}

/** A WITH clause that names `family`: the table, with its partitions and heirs at any depth. */
export function withFamily(oid: number): Sql {
  return sql`WITH RECURSIVE family (oid) AS (
    SELECT ${oid}::oid UNION SELECT inhrelid FROM pg_inherits JOIN family ON inhparent = family.oid
  )`;
}

export function describeLayout(session: Session, oid: number): Promise<Layout> {
  return session.one(sql<Layout>`
    ${withFamily(oid)}
    SELECT coalesce(sum(greatest(reltuples, 0)::float8) FILTER (WHERE relkind <> 'p'), 0) AS "estimatedRows",
           bool_and(relkind IN ('r', 'p', 'm')) AS "isLocal"
    FROM family JOIN pg_class USING (oid)`);
}

export interface OwnedSequence extends TableName, SequenceFacts {
  column: string;
  oid: number;
}

/** The sequences behind identity and serial columns. */
export async function listSequences(session: Session, oid: number): Promise<OwnedSequence[]> {
  const sequences = await session.query(sql<OwnedSequence & { readable: boolean }>`
    SELECT a.attname AS column, c.oid, n.nspname AS schema, c.relname AS name,
           CASE a.attidentity WHEN 'a' THEN 'always' WHEN 'd' THEN 'default' ELSE 'serial' END AS kind,
           format('INCREMENT BY %s MINVALUE %s MAXVALUE %s START WITH %s CACHE %s %sCYCLE',
                  seqincrement, seqmin, seqmax, seqstart, seqcache, CASE WHEN NOT seqcycle THEN 'NO ' END) AS options,
           seqincrement > 0 AS ascending,
           has_table_privilege(c.oid, 'SELECT') AS readable
    FROM pg_depend d
    JOIN pg_sequence ON seqrelid = d.objid AND d.classid = 'pg_class'::regclass
    JOIN pg_class c ON c.oid = seqrelid
    JOIN pg_namespace n ON n.oid = c.relnamespace
    JOIN pg_attribute a ON a.attrelid = d.refobjid AND a.attnum = d.refobjsubid
    WHERE d.refclassid = 'pg_class'::regclass AND d.refobjid = ${oid} AND d.deptype IN ('a', 'i')
    ORDER BY a.attnum, d.deptype, c.relname`);
  for (const sequence of sequences.filter(({ readable }) => readable)) {
    const position = sql<
      SequenceFacts['position']
    >`SELECT last_value::text AS value, is_called AS called FROM ${tableId(sequence)}`;
    sequence.position = await session.one(position);
  }
  return sequences;
}

/** The database, and the cluster's own number if the role may read it. A standby has its primary's. */
export async function identifyDatabase(session: Session): Promise<{ database: string; server?: string }> {
  const { database, allowed } = await session.one(sql<{ database: string; allowed: boolean }>`
    SELECT pg_catalog.current_database() AS database,
           pg_catalog.has_function_privilege('pg_catalog.pg_control_system()', 'EXECUTE') AS allowed`);
  const query: Sql<{ server: string }> =
    sql`SELECT system_identifier::text AS server FROM pg_catalog.pg_control_system()`;
  return { database, ...(allowed && (await session.one(query))) };
}
