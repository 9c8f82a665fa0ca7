import { sql } from 'kysely';
import type { Session } from './session.js';
import type { Sql } from './sql.js';

/**
 * The statements that make those of some types which are not built in, each after those that it needs. A domain comes
 * without its checks. `types` is a query for their OIDs.
 */
export const typeDefinitions = (types: Sql): Sql<{ statement: string }> => sql`
    WITH RECURSIVE needed (oid, depth) AS (
      SELECT given, 0 FROM (${types}) AS types (given) WHERE given >= 16384
      UNION SELECT part, depth + 1 FROM needed JOIN pg_type t USING (oid), unnest(ARRAY[typbasetype, typelem]
        || ARRAY(SELECT atttypid FROM pg_attribute WHERE attrelid = typrelid AND attnum > 0)
        || ARRAY(SELECT rngsubtype FROM pg_range WHERE rngtypid = t.oid)) AS part WHERE part >= 16384)
    SELECT statement FROM (SELECT oid, max(depth) AS depth FROM needed WHERE oid >= 16384 GROUP BY oid) AS types
      JOIN pg_type t USING (oid), format_type(t.oid, NULL) AS name, unnest(ARRAY[
        format('CREATE SCHEMA IF NOT EXISTS %s', typnamespace::regnamespace),
        coalesce(
          (SELECT format('CREATE EXTENSION IF NOT EXISTS %I SCHEMA %s CASCADE', extname, extnamespace::regnamespace)
           FROM pg_depend JOIN pg_extension e ON e.oid = refobjid WHERE (classid, objid, deptype) = (t.tableoid, t.oid, 'e')),
          CASE typtype
            WHEN 'e' THEN format('CREATE TYPE %s AS ENUM (%s)', name,
              (SELECT string_agg(quote_literal(enumlabel), ', ' ORDER BY enumsortorder) FROM pg_enum WHERE enumtypid = t.oid))
            WHEN 'd' THEN format('CREATE DOMAIN %s AS %s %s', name, format_type(typbasetype, typtypmod),
              'COLLATE ' || nullif(typcollation, 0)::regcollation)
            WHEN 'r' THEN format('CREATE TYPE %s AS RANGE (subtype = %s)', name,
              (SELECT rngsubtype::regtype FROM pg_range WHERE rngtypid = t.oid))
            WHEN 'c' THEN (SELECT format('CREATE TYPE %s AS (%s)', name,
                string_agg(format('%I %s', attname, format_type(atttypid, atttypmod)), ', ' ORDER BY attnum))
              FROM pg_attribute JOIN pg_class c ON c.oid = attrelid
              WHERE attrelid = typrelid AND relkind = 'c' AND attnum > 0 AND NOT attisdropped HAVING count(*) > 0)
          END)]) WITH ORDINALITY AS statements (statement, place)
    WHERE statement IS NOT NULL ORDER BY depth DESC, t.oid, place`;

/** As the session's database has them now. Those that it lacks are passed by. */
export async function describeTypes(session: Session, columns: { type: string }[]): Promise<string[]> {
  const oids = sql`SELECT to_regtype(name)::oid FROM unnest(${columns.map(({ type }) => type)}::text[]) AS name`;
  return (await session.query(typeDefinitions(oids))).map(({ statement }) => statement);
}
