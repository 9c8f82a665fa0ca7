// TRUNCATE, table rewrites and swaps by rename are not MVCC-safe: a snapshot from before one sees the table empty, or
// another table's rows. Whatever was locked only after the snapshot was taken may have met one.
import { sql } from 'kysely';
import { F2Error, printable } from '../../core/errors.js';
import type { Session } from '../postgres/session.js';
import { useCatalogSearchPath } from '../postgres/transaction.js';

/**
 * A locked relation that the snapshot's catalog knows as another than it now is. pg_class is read under the snapshot,
 * and the functions answer for the present. With `sinceLock`, a partition that was made since is let pass: its
 * parent was locked by then, so it replaced nothing.
 */
export async function findReloaded(session: Session, sinceLock: boolean): Promise<string | undefined> {
  const [reloaded] = await session.query(sql<{ name: string }>`
    SELECT o.identity AS name
    FROM (SELECT DISTINCT relation FROM pg_locks WHERE pid = pg_backend_pid() AND relation >= 16384) AS l
    CROSS JOIN pg_identify_object('pg_class'::regclass, relation, 0) AS o
    CROSS JOIN coalesce(pg_partition_root(relation) <> relation, false) AS is_partition
    LEFT JOIN pg_class c ON c.oid = relation LEFT JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE o.type IN ('table', 'view', 'materialized view', 'foreign table') AND CASE
      WHEN c.oid IS NULL THEN NOT (is_partition AND ${sinceLock})
      ELSE c.relfilenode <> coalesce(pg_relation_filenode(relation), 0) OR c.relispartition <> is_partition
        OR format('%I.%I', n.nspname, c.relname) <> o.identity END
    LIMIT 1`);
  return reloaded?.name;
}

export function reloadedMeanwhile(session: Session, what: string): F2Error {
  const problem = printable(`${what} was reloaded or replaced as the run began, so its rows could not be read whole.`);
  return Object.assign(new F2Error(session.side, 'TABLE_CHANGED', problem, 'Run the command again.'), {
    transient: true,
  });
}

/** Call it after the last row is read: a function in a view or a condition locks its tables only when it runs. */
export async function checkNotReloaded(session: Session): Promise<void> {
  await useCatalogSearchPath(session);
  const reloaded = await findReloaded(session, true);
  if (reloaded !== undefined) throw reloadedMeanwhile(session, reloaded);
}
