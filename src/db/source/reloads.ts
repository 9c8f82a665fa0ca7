// TRUNCATE, table rewrites and swaps by rename are not MVCC-safe: a snapshot from before one sees the table empty, or
// another table's rows. Whatever was locked only after the snapshot was taken may have met one.
import { sql } from 'kysely';
import { changedMeanwhile, F2Error, hasCode, printable } from '../../core/errors.js';
import type { Session } from '../postgres/session.js';
import { setLocal } from '../postgres/transaction.js';
import { findChangedType } from './changed-types.js';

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
  return changedMeanwhile(
    session.side,
    `${printable(what)} was reloaded or replaced as the run began, so its rows could not be read whole.`,
  );
}

/** Whether a run that met this error before it read any row may find its tables again, and begin anew. */
export function isTableChange(error: unknown): boolean {
  return hasCode(error, 'TABLE_CHANGED');
}

/** For an error in locking tables that were found a moment ago. */
export function blameDrop(session: Session, error: unknown): unknown {
  const isMissing = error instanceof F2Error && ['42P01', '3F000'].includes(error.sqlState ?? '');
  return isMissing
    ? changedMeanwhile(session.side, `A table was dropped or renamed as the run began. ${error.problem}`)
    : error;
}

/** Undoes the search path of `prepareToRead`, so that the catalog can be queried again. */
export async function finishReading(session: Session): Promise<void> {
  await session.execute(setLocal({ search_path: 'pg_catalog' }));
}

/**
 * Call it after the last row is read: a function in a view or a condition locks its tables only when it runs, and no lock
 * keeps a type from changing. `withDefinitions` says that definitions were read too.
 */
export async function checkNotReloaded(session: Session, withDefinitions = false): Promise<void> {
  await finishReading(session);
  const reloaded = await findReloaded(session, true);
  if (reloaded !== undefined) throw reloadedMeanwhile(session, reloaded);
  const changed = await findChangedType(session, withDefinitions);
  if (changed !== undefined)
    throw changedMeanwhile(
      session.side,
      `${printable(changed)} was altered during the run, which may have changed the text of values.`,
    );
}
