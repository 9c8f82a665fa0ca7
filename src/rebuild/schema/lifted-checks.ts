import { sql } from 'kysely';
import { oidList } from '../../definition/statements.js';
import type { SchemaObject } from '../../manifest/schema-definition.js';
import type { Workshop } from './workshop.js';

/**
 * A check that calls a function of the user's, or reads the clock, may not hold for rows that once passed it, or not
 * until other tables are loaded. This drops such checks from new tables, and returns them to be made after the rows.
 */
export async function liftChecks(shop: Workshop, tables: number[]): Promise<SchemaObject[]> {
  const checks = await shop.onCatalogPath((session) =>
    session.query(sql<{ table: string; name: string; definition: string }>`
      WITH RECURSIVE family (oid, depth) AS (
        SELECT unnest(${oidList(tables)}), 0 UNION SELECT inhrelid, depth + 1 FROM family JOIN pg_inherits ON inhparent = family.oid)
      SELECT conrelid::regclass::text AS table, quote_ident(conname) AS name, definition
      FROM pg_constraint k JOIN (SELECT oid, max(depth) AS depth FROM family GROUP BY oid) AS f ON f.oid = conrelid,
           pg_get_constraintdef(k.oid) AS definition
      WHERE contype = 'c' AND conislocal AND (definition ~ 'CURRENT_|LOCALTIME|now\\(\\)|_timestamp\\(\\)|current_setting|DISTINCT FROM'
        OR EXISTS (SELECT FROM pg_depend WHERE (classid, objid, refclassid) = (k.tableoid, k.oid, 'pg_proc'::regclass)))
      ORDER BY depth, 1, 2`),
  );
  const lifted: SchemaObject[] = [];
  for (const { table, name, definition } of checks) {
    // One that is also inherited from a table that was here before cannot be dropped, and so stays.
    if (await shop.attempt(`ALTER TABLE ${table} DROP CONSTRAINT ${name}`)) continue;
    const text = `ALTER TABLE ${table} ADD CONSTRAINT ${name} ${definition}`;
    // An heir's own check comes before its parent's of the same name, which then merges with it.
    lifted.unshift({ kind: 'CHECK CONSTRAINT', name: `${table} ${name}`, sql: text, comments: [], access: [] });
  }
  return lifted;
}
