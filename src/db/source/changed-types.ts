// A type's output function reads the catalog as it is now, not as the snapshot has it. So an enum label that is renamed,
// a composite type that gains or loses an attribute, or a renamed object that a regclass or its like names, changes the
// text of rows in mid-run, and the stored definitions would no longer take them.
import { sql } from 'kysely';
import type { Session } from '../postgres/session.js';
import type { Sql } from '../postgres/sql.js';
import { refreshNames } from '../postgres/transaction.js';

/**
 * Whether the catalog row `row` was replaced after the snapshot. The version that the snapshot sees names its replacer in
 * xmax, which shows even a change that was taken back. pg_xact_status wants that number with its epoch.
 */
function wasReplaced(row: string): Sql {
  const since = sql`((${sql.id(row, 'xmax')}::text::int8 - horizon) & 4294967295)`;
  return sql`CASE WHEN ${sql.id(row, 'xmax')}::text <> '0' AND ${since} < 2147483648
    THEN pg_xact_status((horizon + ${since})::text::xid8) = 'committed' END`;
}

const TYPES_OF_LOCKED = sql`
  SELECT atttypid FROM pg_attribute WHERE attnum > 0 AND NOT attisdropped AND attrelid = ANY (
    ARRAY(SELECT relation FROM pg_locks WHERE pid = pg_backend_pid() AND relation >= 16384))`;

/** The range of a multirange is found through pg_depend, since PostgreSQL 13 has no rngmultitypid. */
const withInnerTypes = (types: Sql): Sql => sql`
  WITH RECURSIVE used (oid) AS (
    ${types}
    UNION SELECT inner_type FROM used JOIN pg_type t USING (oid), LATERAL (
      VALUES (t.typelem), (t.typbasetype)
      UNION ALL SELECT atttypid FROM pg_attribute WHERE attrelid = t.typrelid AND attnum > 0
      UNION ALL SELECT rngsubtype FROM pg_range WHERE rngtypid = t.oid
      UNION ALL SELECT refobjid FROM pg_depend WHERE t.typtype = 'm' AND (classid, objid, refclassid) = (t.tableoid, t.oid, t.tableoid)
    ) AS inside (inner_type))`;

const renamedIn = (catalog: string, prefix: string, type: string, condition = sql`true`): Sql => sql`
  SELECT format('%I.%I', nspname, ${sql.id(`${prefix}name`)}) AS name, o.oid::${sql.id(type)}::text AS present
  FROM ${sql.id(catalog)} o JOIN pg_namespace n ON n.oid = ${sql.id(`${prefix}namespace`)}
  WHERE o.oid >= 16384 AND nspname !~ '^pg_' AND ${condition}`;

const ROLES = sql`SELECT quote_ident(rolname) AS name, oid::regrole::text AS present FROM pg_roles`;

/** For each type whose text is an object's name: the names in the snapshot, beside the present ones. */
const NAMES_BY_TYPE: Record<string, Sql> = {
  regclass: renamedIn('pg_class', 'rel', 'regclass'),
  regtype: renamedIn('pg_type', 'typ', 'regtype', sql`typcategory <> 'A'`),
  regproc: renamedIn('pg_proc', 'pro', 'regproc'),
  regprocedure: renamedIn('pg_proc', 'pro', 'regproc'),
  regconfig: renamedIn('pg_ts_config', 'cfg', 'regconfig'),
  regdictionary: renamedIn('pg_ts_dict', 'dict', 'regdictionary'),
  regcollation: renamedIn('pg_collation', 'coll', 'regcollation'),
  regnamespace: sql`SELECT quote_ident(nspname) AS name, oid::regnamespace::text AS present FROM pg_namespace`,
  regrole: ROLES,
  aclitem: ROLES,
};

/** An object that was dropped shows as its number, which any restore takes. */
async function findRenamed(session: Session, types: string[]): Promise<string | undefined> {
  await refreshNames(session);
  const names = sql.join(
    types.map((type) => NAMES_BY_TYPE[type]!),
    sql` UNION ALL `,
  );
  const [renamed] = await session.query(sql<{ name: string }>`
    SELECT name FROM (${names}) AS names WHERE present <> name AND present !~ '^\\d+$' LIMIT 1`);
  return renamed?.name;
}

/**
 * A type or an object whose change since the snapshot may have changed the text of what the session has read. Call it
 * after the last row, under the catalog's search path. Definitions may hold constants of any type, hence `withDefinitions`.
 */
export async function findChangedType(session: Session, withDefinitions: boolean): Promise<string | undefined> {
  const types = withDefinitions
    ? sql`${TYPES_OF_LOCKED} UNION SELECT refobjid FROM pg_depend JOIN pg_type t ON (refclassid, refobjid) = (t.tableoid, t.oid)
        WHERE typtype = 'e' AND deptype = 'n'`
    : TYPES_OF_LOCKED;
  const found = await session.query(sql<{ name: string; isChanged: boolean }>`
    ${withInnerTypes(types)}
    SELECT t.oid::regtype::text AS name, t.typtype <> 'b' AS "isChanged"
    FROM used JOIN pg_type t USING (oid), CAST(pg_snapshot_xmin(pg_current_snapshot())::text AS int8) AS horizon
    WHERE CASE t.typtype
      WHEN 'b' THEN t.typnamespace = 'pg_catalog'::regnamespace AND t.typname = ANY (${Object.keys(NAMES_BY_TYPE)})
      WHEN 'e' THEN (SELECT bool_or(${wasReplaced('e')}) FROM pg_enum e WHERE enumtypid = t.oid)
      WHEN 'c' THEN (SELECT ${wasReplaced('c')} FROM pg_class c WHERE c.oid = t.typrelid)
        OR (SELECT bool_or(${wasReplaced('a')}) FROM pg_attribute a WHERE attrelid = t.typrelid AND attnum > 0) END`);
  if (found.length === 0) return undefined;
  return (
    found.find(({ isChanged }) => isChanged)?.name ??
    findRenamed(
      session,
      found.map(({ name }) => name),
    )
  );
}
