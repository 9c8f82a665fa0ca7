import { sql } from 'kysely';
import { withFamily } from '../postgres/catalog.js';
import { isDenied } from '../postgres/server-errors.js';
import type { Session } from '../postgres/session.js';
import { oidList } from '../postgres/sql.js';
import { inSavepoint } from '../postgres/transaction.js';
import type { Described } from './describe-source.js';

/** For a smaller table the answer would save less time than it takes. */
const LEAST_ROWS = 100_000;

/**
 * By table, a stamp that usually changes when its rows do: the server's counts of writes, and the table's files. The counts
 * lag and can be reset, so it proves nothing. There is none where the server keeps no counts, or hides them.
 */
export async function readActivity(session: Session, tables: Described[]): Promise<Map<number, string>> {
  const large = tables.flatMap(({ oid, layout }) => (layout.isLocal && layout.estimatedRows >= LEAST_ROWS ? oid : []));
  if (large.length === 0) return new Map();
  const query = sql<{ root: number; stamp: string }>`
    SELECT root, stamp FROM unnest(${oidList(large)}) AS root, LATERAL (
      ${withFamily(sql`root`)}
      SELECT concat_ws(' ', sum(relfilenode::int8), sum(
        pg_stat_get_tuples_inserted(oid) + pg_stat_get_tuples_updated(oid) + pg_stat_get_tuples_deleted(oid))) AS stamp
      FROM family JOIN pg_class USING (oid)) AS counted
    WHERE current_setting('track_counts')::bool AND NOT pg_is_in_recovery()`;
  try {
    return new Map(
      (await inSavepoint(session, true, () => session.query(query))).map(({ root, stamp }) => [root, stamp]),
    );
  } catch (error) {
    if (isDenied(error)) return new Map();
    throw error;
  }
}
