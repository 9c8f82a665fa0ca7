// Keeping applications, cron jobs and superusers from writing to the only copy.
import { sql } from 'kysely';
import { hasCode } from '../../core/errors.js';
import type { MasterKey } from '../../core/format/manifest/master-key.js';
import { isDenied } from '../../db/postgres/server-errors.js';
import type { Session } from '../../db/postgres/session.js';
import { compile, displayName, tableId, type TableName } from '../../db/postgres/sql.js';
import { inSavepoint } from '../../db/postgres/transaction.js';
import type { Job } from '../../db/job/job.js';
import { guard, isGuarded } from '../../db/provider/guard.js';
import { closeStore, hasStore, listStoringSchemas, readManifest, storeOf } from '../../db/provider/manifest-store.js';
import { findShape, listSealedTables } from '../../db/provider/stored-table.js';
import { findManifest } from '../read/open-stored.js';

export function guardCiphertext(session: Session, table: TableName): Promise<void> {
  const why = `f2-pg: ${displayName(table)} is encrypted in place, and a write would destroy its rows. Run f2-pg decrypt --in-place first`;
  return guard(session, table, why);
}

export async function guardStore(session: Session, schema: string): Promise<void> {
  const store = storeOf(schema);
  const why = `f2-pg: ${displayName(store)} holds the keys of tables that are encrypted in place, and only f2-pg may write to it`;
  await guard(session, store, why);
  await closeStore(session, schema);
}

export async function listRunsInPlace(ledger: Session): Promise<Set<string>> {
  const runs = await ledger.query(
    sql<{ id: string }>`SELECT run_id AS id FROM f2._runs WHERE settings ->> 'inPlace' = 'true'`,
  );
  return new Set(runs.map(({ id }) => id));
}

/** The owner of a table in place has given up the right to write to it. */
async function isReadOnly(session: Session, table: TableName): Promise<boolean> {
  const { readOnly } = await session.one(sql<{ readOnly: boolean }>`
    SELECT relacl IS NOT NULL AND NOT EXISTS (SELECT FROM aclexplode(nullif(relacl, '{}')) WHERE (grantee, privilege_type) = (relowner, 'INSERT')) AS "readOnly"
    FROM pg_class WHERE oid = ${compile(tableId(table)).sql}::regclass`);
  return readOnly;
}

/** Guards the tables in place that lack it, closes every store, and returns the tables that it guarded. */
export async function protectStored(
  job: Job,
  session: Session,
  runsInPlace: Set<string>,
  loadKey?: () => Promise<MasterKey>,
): Promise<string[]> {
  let key: MasterKey | undefined;
  async function isInPlace(table: TableName): Promise<boolean> {
    const sealed = await readManifest(session, table);
    if (!sealed) return false;
    if (runsInPlace.has(sealed.runId) || (await isGuarded(session, table))) return true;
    key ??= await loadKey?.();
    try {
      if (key)
        return (
          (await findManifest(session, table, await findShape(session, table), key))?.manifest.definition !== undefined
        );
    } catch (error) {
      if (!hasCode(error, 'KEY_WRONG', 'TAMPERED', 'FORMAT_TOO_NEW')) throw error;
    }
    return isReadOnly(session, table);
  }
  async function unlessDenied(table: TableName, work: () => Promise<void>): Promise<void> {
    await inSavepoint(session, true, work).catch((error: unknown) => {
      if (!isDenied(error)) throw error;
      job.warn(`The role may not protect ${displayName(table)}. If it needs that, run install as its owner.`);
    });
  }

  const guarded: string[] = [];
  for (const schema of await listStoringSchemas(session)) {
    if (!(await hasStore(session, schema))) continue;
    await unlessDenied(storeOf(schema), () => closeStore(session, schema));
    for (const name of await listSealedTables(session, schema)) {
      const table = { schema, name };
      await unlessDenied(table, async () => {
        if (!(await isInPlace(table))) return;
        const isNew = !(await isGuarded(session, table));
        await guardCiphertext(session, table);
        await guardStore(session, schema);
        if (isNew) guarded.push(displayName(table));
      });
    }
  }
  return guarded;
}
