// A regclass value and its like hold an object's OID, which the object that takes its name does not have.
import { sql } from 'kysely';
import { isIn, type Key, oidOf } from '../../db/ddl/graph.js';
import { isRejection } from '../../db/ddl/replay.js';
import type { Session } from '../../db/postgres/session.js';
import { oidList } from '../../db/postgres/sql.js';
import { inSavepoint } from '../../db/postgres/transaction.js';
import type { Job } from '../../db/job/job.js';

/** More rows than this are not rewritten while readers are locked out. */
const MOST_ROWS = 100_000;

interface PointerColumn {
  relation: number;
  /** These three are SQL. */
  table: string;
  column: string;
  type: string;
  catalog: string;
  isArray: boolean;
  /** Whether an UPDATE of it would do nothing else. */
  isPlain: boolean;
}

/** The values in one column that point to one object. */
export interface Pointer extends PointerColumn {
  oid: number;
  name: string;
  rows: number;
}

function listPointerColumns(session: Session): Promise<PointerColumn[]> {
  return session.query(sql<PointerColumn>`
    WITH RECURSIVE types (oid, type, catalog, "isArray") AS (
      SELECT type::regtype::oid, type, catalog, false
      FROM (VALUES ('regclass', 'pg_class'), ('regtype', 'pg_type'), ('regproc', 'pg_proc'), ('regprocedure', 'pg_proc')) AS base (type, catalog)
      UNION SELECT y.oid, type, catalog, "isArray" OR y.typelem = types.oid FROM types JOIN pg_type y ON types.oid IN (y.typbasetype, y.typelem)
    )
    SELECT t.oid AS relation, t.oid::regclass::text AS table, quote_ident(attname) AS column, type, catalog, "isArray",
           relkind = 'r' AND attgenerated = '' AND NOT relhasrules AND NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = t.oid AND NOT tgisinternal) AS "isPlain"
    FROM types JOIN pg_attribute ON atttypid = types.oid JOIN pg_class t ON t.oid = attrelid
    WHERE attrelid >= 16384 AND attnum > 0 AND relkind IN ('r', 'm') AND relpersistence <> 't' AND relispopulated ORDER BY 2, 3`);
}

/** Undefined if the server turned the work down. */
function unlessRejected<T>(session: Session, work: () => Promise<T>): Promise<T | undefined> {
  return inSavepoint(session, true, work).catch((error: unknown) => {
    if (!isRejection(error)) throw error;
    return undefined;
  });
}

/** The values in the database that point to these objects. Call it under the catalog's search path. */
export async function findPointers(job: Job, session: Session, objects: Set<Key>): Promise<Pointer[]> {
  const pointers: Pointer[] = [];
  for (const found of await listPointerColumns(session)) {
    const { table, column, type, catalog, isArray } = found;
    const oids = oidList([...objects].filter((key) => isIn(key, catalog)).map(oidOf));
    const values = sql.raw(`SELECT ${isArray ? `unnest(${column})` : column}::${type} FROM ONLY ${table}`);
    const hits = await unlessRejected(session, () =>
      session.query(sql<Pick<Pointer, 'oid' | 'name' | 'rows'>>`
        SELECT value::oid AS oid, value::text AS name, count(*) AS rows FROM (${values}) AS v (value)
        WHERE value::oid = ANY (${oids}) GROUP BY 1, 2 ORDER BY 2`),
    );
    if (!hits) job.warn(`The role cannot read ${table}.${column}. Any ${type} in it for what is replaced will dangle.`);
    pointers.push(...(hits ?? []).map((hit) => ({ ...found, ...hit })));
  }
  return pointers;
}

function update(session: Session, { table, column, type, isArray, oid, name }: Pointer): Promise<unknown[]> {
  const [value, as] = [sql.raw(column), sql.raw(type)];
  const [before, after] = [sql`${oid}::oid::${as}`, sql`${name}::${as}`];
  return session.query(
    isArray
      ? sql`UPDATE ONLY ${sql.raw(table)} SET ${value} = array_replace(${value}::${as}[], ${before}, ${after}) WHERE ${before} = ANY (${value}::${as}[])`
      : sql`UPDATE ONLY ${sql.raw(table)} SET ${value} = ${after} WHERE ${value} = ${before}`,
  );
}

/** Points each value to whatever now has its object's name, or warns that it dangles. */
export async function repoint(job: Job, session: Session, pointers: Pointer[]): Promise<void> {
  for (const pointer of pointers) {
    const { table, column, type, name, oid, isPlain, rows } = pointer;
    if (isPlain && rows <= MOST_ROWS && (await unlessRejected(session, () => update(session, pointer)))) continue;
    job.warn(
      `The ${type} values for ${name} in ${table}.${column} now dangle: they hold its old OID, ${oid}. Set them anew once it is back.`,
    );
  }
}
