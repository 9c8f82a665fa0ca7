import { sql } from 'kysely';
import type { Session } from '../postgres/session.js';
import { oidList } from '../postgres/sql.js';

/** By OID, the partitions and heirs of the tables that have any, at any depth and in rising order. */
export async function findDescendants(session: Session, oids: number[]): Promise<Map<number, number[]>> {
  const families = await session.query(sql<{ oid: number; descendants: number[] }>`
    WITH RECURSIVE down (oid, descendant) AS (
      SELECT inhparent, inhrelid FROM pg_inherits WHERE inhparent = ANY (${oidList(oids)})
      UNION SELECT down.oid, inhrelid FROM down JOIN pg_inherits ON inhparent = descendant)
    SELECT oid, json_agg(descendant::int8 ORDER BY descendant) AS descendants FROM down GROUP BY oid`);
  return new Map(families.map(({ oid, descendants }) => [oid, descendants]));
}
