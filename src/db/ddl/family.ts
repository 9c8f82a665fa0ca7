import { sql } from 'kysely';
import type { Session } from '../postgres/session.js';
import { oidList, type TableName } from '../postgres/sql.js';

/** A relation, or one of its partitions. */
export interface Member extends TableName {
  oid: number;
  root: number;
  /** `pg_class.relkind` and `relpersistence`. */
  kind: string;
  persistence: string;
  /** Its name in SQL. */
  id: string;
}

/** Parents come before their partitions. */
export function listFamily(session: Session, roots: number[]): Promise<Member[]> {
  return session.query(sql<Member>`
    WITH RECURSIVE family (oid, root, depth) AS (
      SELECT root, root, 0 FROM unnest(${oidList(roots)}) AS root
      UNION ALL SELECT c.oid, root, depth + 1 FROM family JOIN pg_inherits ON inhparent = family.oid
                JOIN pg_class c ON c.oid = inhrelid AND c.relispartition
    )
    SELECT c.oid, root, nspname AS schema, relname AS name, relkind AS kind, relpersistence AS persistence,
           format('%I.%I', nspname, relname) AS id
    FROM family JOIN pg_class c USING (oid) JOIN pg_namespace n ON n.oid = relnamespace ORDER BY depth, nspname, relname`);
}
