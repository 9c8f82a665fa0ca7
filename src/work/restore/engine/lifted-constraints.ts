import { sql } from 'kysely';
import type { SchemaObject } from '../../../core/format/manifest/schema-definition.js';
import { asOwnCode, attempt, type Surroundings } from '../../../db/ddl/replay.js';
import { RELATIONS } from '../../../db/postgres/catalog.js';
import type { Session } from '../../../db/postgres/session.js';
import { givenNames, type TableName } from '../../../db/postgres/sql.js';

/**
 * A constraint may not hold for rows that once passed it, or not until the other tables have theirs. Drops the checks and
 * foreign keys that judge rows as these tables take them: their own, their parents' and their domains'. Returns them, in the
 * order in which to add them again. Call it under the catalog's search path.
 */
export async function liftConstraints(
  session: Session,
  tables: TableName[],
  surroundings: Surroundings,
): Promise<SchemaObject[]> {
  const checks = await session.query(sql<Pick<SchemaObject, 'kind' | 'name' | 'sql' | 'comments'> & { drop: string }>`
    WITH RECURSIVE given_tables (oid) AS (SELECT c.oid FROM ${givenNames(tables)} JOIN (${RELATIONS}) ON (nspname, relname) = (given.schema, given.name)),
      above (oid, depth) AS (SELECT oid, 0 FROM given_tables UNION SELECT inhparent, depth - 1 FROM above JOIN pg_inherits ON inhrelid = above.oid),
      family (oid, depth) AS (TABLE above UNION SELECT relid::oid, level FROM given_tables, pg_partition_tree(oid)),
      types (oid) AS (
        SELECT atttypid FROM pg_attribute JOIN given_tables ON attrelid = oid
        UNION SELECT inner_type FROM types JOIN pg_type t USING (oid), unnest(ARRAY[typbasetype, typelem]
          || ARRAY(SELECT atttypid FROM pg_attribute WHERE attrelid = typrelid) || ARRAY(SELECT rngsubtype FROM pg_range WHERE rngtypid = t.oid)) AS inner_type)
    SELECT CASE contype WHEN 'c' THEN 'CHECK' ELSE 'FK' END || ' CONSTRAINT' AS kind, format('%s %I', host, conname) AS name,
      format('ALTER %s %s DROP CONSTRAINT %I', kind, host, conname) AS drop,
      format('ALTER %s %s ADD CONSTRAINT %I %s', kind, host, conname, pg_get_constraintdef(k.oid)) AS sql,
      to_json(ARRAY(SELECT format('COMMENT ON CONSTRAINT %I ON %s %s IS %L', conname, nullif(kind, 'TABLE'), host, description)
        FROM pg_description WHERE (classoid, objoid) = (k.tableoid, k.oid))) AS comments
    FROM (SELECT 'TABLE', oid, 0, oid::regclass::text, max(depth) FROM family GROUP BY oid
          UNION ALL SELECT 'DOMAIN', 0, oid, oid::regtype::text, 0 FROM types WHERE oid >= 16384) AS hosts (kind, relation, type, host, depth)
      JOIN pg_constraint k ON (conrelid, contypid) = (relation, type)
    WHERE contype IN ('c', 'f') AND conislocal AND conparentid = 0 ORDER BY depth, name`);
  const lifted: SchemaObject[] = [];
  await asOwnCode(session, surroundings, async () => {
    // An heir's own check comes before its parent's of the same name, which then merges with it. What the role may not drop stays.
    for (const { drop, ...check } of checks)
      if (!(await attempt(session, drop))) lifted.unshift({ ...check, access: [] });
  });
  return lifted;
}
