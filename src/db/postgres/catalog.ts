import { sql } from 'kysely';
import { type F2Error, refused } from '../../core/errors.js';
import type { SpelledName } from './names.js';
import type { Session } from './session.js';
import { givenNames, quoteName, type Sql, type TableName } from './sql.js';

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
  /** Generated whenever it is read. */
  virtual: boolean;
}

/** Of the relation `c` in the schema `n`. */
export const RELATION_COLUMNS = sql`
  c.oid, n.nspname AS schema, c.relname AS name, c.relkind AS kind,
  pg_catalog.has_table_privilege(c.oid, 'SELECT') AS readable,
  pg_catalog.has_any_column_privilege(c.oid, 'SELECT') AS "partlyReadable"`;
export const RELATIONS = sql`pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace`;

/** Finds a relation through the search path in force. */
export async function findRelation(session: Session, { schema, name }: SpelledName): Promise<Relation | undefined> {
  const spelled = schema === undefined ? quoteName(name) : `${quoteName(schema)}.${quoteName(name)}`;
  const [relation] = await session.query(
    sql<Relation>`SELECT ${RELATION_COLUMNS} FROM ${RELATIONS} WHERE c.oid = pg_catalog.to_regclass(${spelled})::pg_catalog.oid`,
  );
  return relation;
}

/** In the order of `names`: each relation that exists, with the columns that `more` gives for the relation `c`. */
export async function describeRelations<More>(
  session: Session,
  names: TableName[],
  more: Sql,
): Promise<((Relation & More) | undefined)[]> {
  const found = await session.query(sql<Relation & More & { place: number }>`
    SELECT given.place, ${RELATION_COLUMNS}, ${more}
    FROM ${givenNames(names)} JOIN (${RELATIONS}) ON (n.nspname, c.relname) = (given.schema, given.name)`);
  const byPlace = new Map(found.map(({ place, ...relation }) => [place, relation as unknown as Relation & More]));
  return names.map((_, index) => byPlace.get(index + 1));
}

export async function requireTable(session: Session, spelled: SpelledName): Promise<Relation> {
  const relation = await findRelation(session, spelled);
  if (relation && 'rpvmf'.includes(relation.kind)) return relation;
  throw tableNotFound(session, spelled);
}

export function tableNotFound(session: Session, spelled: SpelledName): F2Error {
  const name = [spelled.schema, spelled.name].flatMap((part) => (part === undefined ? [] : quoteName(part))).join('.');
  const remedy = 'Check the database and the schema. As in psql, a name with capitals needs double quotes.';
  return refused('TABLE_NOT_FOUND', `There is no table or view ${name} in ${session.address}.`, remedy);
}

export const columnsOfTable = (oid: Sql): Sql<Column> => sql`
    SELECT a.attname AS name, format_type(a.atttypid, a.atttypmod) AS type,
           CASE WHEN t.typnamespace = 'pg_catalog'::regnamespace THEN t.typname END AS "builtIn",
           a.atttypmod >= 0 AS "hasModifier",
           CASE WHEN a.attcollation NOT IN (0, t.typcollation) THEN a.attcollation::regcollation::text END AS collation,
           coalesce(l.collisdeterministic, true) AS deterministic,
           a.attnotnull AS "notNull", a.attgenerated <> '' AS generated, a.attgenerated = 'v' AS virtual
    FROM pg_attribute a JOIN pg_type t ON t.oid = a.atttypid LEFT JOIN pg_collation l ON l.oid = a.attcollation
    WHERE a.attrelid = ${oid} AND a.attnum > 0 AND NOT a.attisdropped
    ORDER BY a.attnum`;

export function listColumns(session: Session, oid: number): Promise<Column[]> {
  return session.query(columnsOfTable(sql`${oid}`));
}

/**
 * The column lists that a unique index proves to be keys. Indexes on collated text are not trusted: an upgrade of the
 * operating system can break them in silence.
 */
export const uniqueKeysOf = (oid: Sql): Sql => sql`
    SELECT json_agg(a.attname) AS columns
    FROM pg_index i
    JOIN pg_class t ON t.oid = i.indrelid
    CROSS JOIN generate_series(0, i.indnkeyatts - 1) AS place
    LEFT JOIN pg_attribute a ON a.attrelid = t.oid AND a.attnum = i.indkey[place]
    JOIN pg_opclass o ON o.oid = i.indclass[place]
    WHERE t.oid = ${oid} AND i.indisunique AND i.indisvalid AND i.indpred IS NULL
      AND (t.relkind = 'p' OR NOT t.relhassubclass)
      AND NOT EXISTS (SELECT FROM pg_constraint WHERE conrelid = t.oid AND contype = 'n' AND NOT convalidated)
    GROUP BY i.indexrelid
    HAVING bool_and(coalesce(a.attnotnull, false) AND o.opcdefault AND i.indcollation[place] IN (0, '"C"'::regcollation))`;

export interface Layout {
  /** The planner's guess; 0 if it has none. */
  estimatedRows: number;
  /** Whether all rows are in this server's own tables, which is what an exported snapshot covers. */
  isLocal: boolean;
}

/** A WITH clause that names `family`: the table, with its partitions and heirs at any depth. */
export function withFamily(oid: Sql): Sql {
  return sql`WITH RECURSIVE family (oid) AS (
    SELECT ${oid}::oid UNION SELECT inhrelid FROM pg_inherits JOIN family ON inhparent = family.oid
  )`;
}

export const layoutOfTable = (oid: Sql): Sql<Layout> => sql`
  ${withFamily(oid)}
  SELECT coalesce(sum(greatest(reltuples, 0)::float8) FILTER (WHERE relkind <> 'p'), 0) AS "estimatedRows",
         bool_and(relkind IN ('r', 'p', 'm')) AS "isLocal"
  FROM family JOIN pg_class USING (oid)`;

export function describeLayout(session: Session, oid: number): Promise<Layout> {
  return session.one(layoutOfTable(sql`${oid}`));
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
