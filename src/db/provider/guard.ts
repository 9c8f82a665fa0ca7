// The trigger that keeps every role, superusers too, from writing to a table in place or to its manifest.
import { sql } from 'kysely';
import { RELATIONS } from '../postgres/catalog.js';
import type { Session } from '../postgres/session.js';
import { compile, literal, tableId, type TableName } from '../postgres/sql.js';
import { define } from '../postgres/transaction.js';

export const GUARD_TRIGGER = '_f2_guard';
const THIS_TRANSACTION = sql`pg_catalog.pg_current_xact_id()::pg_catalog.text`;

/** to_regclass would fail on a schema that is closed to the role, such as another tenant's store. */
export async function isGuarded(session: Session, { schema, name }: TableName): Promise<boolean> {
  const guards = await session.query(sql`
    SELECT 1 FROM ${RELATIONS} JOIN pg_trigger ON tgrelid = c.oid WHERE (nspname, relname, tgname) = (${schema}, ${name}, ${GUARD_TRIGGER})`);
  return guards.length > 0;
}

/**
 * The condition itself fails, with `why` in its error, by casting that text. So the trigger needs no function of ours,
 * and a dump of the table alone restores without an error and with its guard.
 */
export async function guard(session: Session, table: TableName, why: string): Promise<void> {
  if (await isGuarded(session, table)) return;
  // The owner of a table in place has given up all rights but reading.
  const { allowed } = await session.one(
    sql<{ allowed: boolean }>`SELECT has_table_privilege(${compile(tableId(table)).sql}, 'TRIGGER') AS allowed`,
  );
  if (!allowed) await define(session, sql`GRANT TRIGGER ON ${tableId(table)} TO CURRENT_USER`);
  await define(
    session,
    sql`CREATE TRIGGER ${sql.id(GUARD_TRIGGER)} BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE ON ${tableId(table)}
        FOR EACH STATEMENT WHEN (CAST(CASE WHEN pg_catalog.current_setting('f2.writer', true) = ${THIS_TRANSACTION}
                                           THEN 'false' ELSE ${literal(why)} END AS boolean))
        EXECUTE FUNCTION pg_catalog.suppress_redundant_updates_trigger()`,
    sql`ALTER TABLE ${tableId(table)} ENABLE ALWAYS TRIGGER ${sql.id(GUARD_TRIGGER)}`,
  );
  if (!allowed) await define(session, sql`REVOKE TRIGGER ON ${tableId(table)} FROM CURRENT_USER`);
}

/** An expression that lets this transaction's writes through. It is the transaction's number, so no role or setting can hold it. */
export const GUARD_PASS = sql`pg_catalog.set_config('f2.writer', ${THIS_TRANSACTION}, true)`;
