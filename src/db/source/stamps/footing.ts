// A stamp says which row versions a table has. Their text also depends on the table's *footing*: its server, its file, its
// columns and their types. Stamps are compared only while the footing is the same.
import { sql } from 'kysely';
import type { Relation } from '../../postgres/catalog.js';
import { isDenied } from '../../postgres/server-errors.js';
import type { Session } from '../../postgres/session.js';
import { oidList, type TableName } from '../../postgres/sql.js';
import { inSavepoint } from '../../postgres/transaction.js';

/** A table itself, or one of its partitions or heirs. */
export interface Member extends TableName {
  oid: number;
  /** False for a partitioned table. */
  holdsRows: boolean;
  /** Whether the role may read it by its own name. */
  isReadable: boolean;
  /** Text that changes whenever its footing does. Absent if stamps cannot vouch for its rows. */
  footing?: string;
}

/** Objects below this OID are the system's, and some of its rows are updated in place. */
const FIRST_USER_OID = 16384;

/**
 * After a crash, a failover or a restore, transaction ids may have been given out again, to other rows. Those change the
 * server's start time or whether it is a standby, but one process's crash shows only in that the statistics are reset.
 * Citus and TimescaleDB keep rows outside a table's own file.
 */
async function readServerFooting(session: Session): Promise<string | undefined> {
  const query = sql<{ footing: string }>`
    SELECT concat_ws(' ', extract(epoch FROM pg_postmaster_start_time()), extract(epoch FROM pg_stat_get_bgwriter_stat_reset_time()),
        pg_is_in_recovery(), current_database()) AS footing,
      hashtidextended(ctid, age(xmin)), age(xid(pg_snapshot_xmax(pg_current_snapshot()))), pg_relation_size(oid)
    FROM pg_class WHERE oid = 'pg_class'::regclass AND NOT EXISTS (SELECT FROM pg_extension WHERE extname IN ('citus', 'timescaledb'))`;
  try {
    // The query also tries each function that a stamp calls, since a role can be denied any of them.
    return (await inSavepoint(session, true, () => session.query(query)))[0]?.footing;
  } catch (error) {
    if (isDenied(error)) return undefined;
    throw error;
  }
}

/**
 * By type, what its values' text depends on, through arrays, domains, ranges and composites. A type is left out if its
 * text can change in other ways, as that of a regclass does. A catalog row's xmin shows even a change that was undone.
 */
async function readTypeFootings(session: Session, types: Set<number>): Promise<Map<number, string>> {
  const rows = await session.query(sql<{ root: number; footing: string }>`
    WITH RECURSIVE used (root, oid) AS (
      SELECT root, root FROM unnest(${oidList(types)}) AS root
      UNION
      SELECT root, part FROM used JOIN pg_type t USING (oid), unnest(CASE
        WHEN typtype = 'c' THEN ARRAY(SELECT atttypid FROM pg_attribute WHERE attrelid = typrelid AND attnum > 0)
        WHEN typtype IN ('r', 'm') THEN ARRAY(
          SELECT rngsubtype FROM pg_range r WHERE t.oid IN (rngtypid, (to_jsonb(r) ->> 'rngmultitypid')::oid))
        ELSE ARRAY[typbasetype, typelem] END) AS part
      WHERE part <> 0)
    SELECT root, string_agg(concat_ws(' ', t.oid, typoutput::oid, CASE typtype
      WHEN 'e' THEN (SELECT string_agg(concat_ws(':', e.oid, e.xmin, enumlabel), ',' ORDER BY e.oid) FROM pg_enum e WHERE enumtypid = t.oid)
      WHEN 'c' THEN (SELECT string_agg(concat_ws(':', attnum, a.xmin), ',' ORDER BY attnum) FROM pg_attribute a WHERE attrelid = typrelid)
      END), ';' ORDER BY t.oid) AS footing
    FROM used JOIN pg_type t USING (oid) GROUP BY root
    HAVING bool_and(CASE
      WHEN typtype <> 'b' OR typoutput = 'array_out'::regproc THEN true
      WHEN typnamespace = 'pg_catalog'::regnamespace AND t.oid < ${FIRST_USER_OID} THEN typname !~ '^(reg|aclitem)'
      ELSE (SELECT provolatile = 'i' FROM pg_proc WHERE oid = typoutput) END)`);
  return new Map(rows.map(({ root, footing }) => [root, footing]));
}

interface FoundMember extends Member {
  root: number;
  /** Whether its rows are all in its own heap, and stored as they are read. */
  isPlain: boolean;
  types: number[];
}

function readMembers(session: Session, tables: Relation[]): Promise<FoundMember[]> {
  const columns = sql`pg_attribute a WHERE attrelid = c.oid AND attnum > 0`;
  return session.query(sql<FoundMember>`
    WITH RECURSIVE family (root, oid, is_detaching) AS (
      SELECT root, root, false FROM unnest(${oidList(tables.map(({ oid }) => oid))}) AS root
      UNION
      SELECT root, inhrelid, to_jsonb(i) @> '{"inhdetachpending": true}' FROM family JOIN pg_inherits i ON inhparent = family.oid)
    SELECT root, c.oid, (SELECT nspname FROM pg_namespace WHERE oid = relnamespace) AS schema, relname AS name,
      relkind <> 'p' AS "holdsRows", has_table_privilege(c.oid, 'SELECT') AND has_schema_privilege(relnamespace, 'USAGE')
        AND NOT row_security_active(c.oid) AS "isReadable",
      (relkind = 'p' OR relkind IN ('r', 'm') AND relam = (SELECT oid FROM pg_am WHERE amname = 'heap'))
        AND relpersistence <> 't' AND c.oid >= ${FIRST_USER_OID} AND NOT is_detaching
        AND (SELECT bool_or(attgenerated = 'v') FROM ${columns}) IS NOT TRUE AS "isPlain",
      concat_ws(' ', c.oid, relfilenode,
        (SELECT string_agg(concat_ws(':', attnum, a.xmin, atttypid, attname), ',' ORDER BY attnum) FROM ${columns})) AS footing,
      to_json(ARRAY(SELECT DISTINCT atttypid::int8 FROM ${columns} AND NOT attisdropped ORDER BY 1)) AS types
    FROM family JOIN pg_class c USING (oid) ORDER BY c.oid`);
}

/** By table, its members. A table is left out if the role cannot stamp it, as with column grants alone. */
export async function readFootings(session: Session, locked: Relation[]): Promise<Map<number, Member[]>> {
  const tables = locked.filter(({ kind, readable }) => readable && 'rpm'.includes(kind));
  const server = tables.length > 0 ? await readServerFooting(session) : undefined;
  if (server === undefined) return new Map();
  const found = await readMembers(session, tables);
  const typeFootings = await readTypeFootings(session, new Set(found.flatMap(({ types }) => types)));
  const families = new Map(tables.map(({ oid }): [number, Member[]] => [oid, []]));
  for (const { root, isPlain, types, footing, ...member } of found) {
    const parts = [server, footing, ...types.map((type) => typeFootings.get(type))];
    const isSteady = isPlain && !parts.includes(undefined);
    families.get(root)!.push({ ...member, footing: isSteady ? JSON.stringify(parts) : undefined });
  }
  return families;
}
