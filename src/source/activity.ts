import { sql } from 'kysely';
import { withFamily } from '../postgres/catalog.js';
import { isDenied } from '../postgres/server-errors.js';
import { inSavepoint } from '../postgres/transaction.js';
import type { Source } from './source.js';

/** For a smaller table the answer would save less time than it takes. */
const LEAST_ROWS = 100_000;

/**
 * A stamp that usually changes when a table's rows do: the server's counts of writes, and the table's files. The counts
 * lag and can be reset, so it proves nothing. Undefined where the server keeps none, or hides them.
 */
export async function activityOf({ session, table, isLocal, estimatedRows }: Source): Promise<string | undefined> {
  if (!isLocal || estimatedRows < LEAST_ROWS) return undefined;
  const query = sql<{ stamp: string }>`
    ${withFamily(table.oid)}
    SELECT concat_ws(' ', sum(relfilenode::int8), sum(
      pg_stat_get_tuples_inserted(oid) + pg_stat_get_tuples_updated(oid) + pg_stat_get_tuples_deleted(oid))) AS stamp
    FROM family JOIN pg_class USING (oid)
    HAVING current_setting('track_counts')::bool AND NOT pg_is_in_recovery()`;
  try {
    return (await inSavepoint(session, true, () => session.query(query)))[0]?.stamp;
  } catch (error) {
    if (isDenied(error)) return undefined;
    throw error;
  }
}
