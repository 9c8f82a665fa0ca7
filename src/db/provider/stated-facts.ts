import { sql } from 'kysely';
import { refused } from '../../core/errors.js';
import { type ClearFacts, clearFacts } from '../../core/format/manifest/sealing.js';
import type { Relation } from '../postgres/catalog.js';
import { COPY_COLUMN } from '../postgres/names.js';
import { Session } from '../postgres/session.js';
import { compile, tableId, displayName } from '../postgres/sql.js';
import { readCopy } from './manifest-copy.js';
import { storeOf, readManifest } from './manifest-store.js';

/**
 * What a stored table states in the clear, for a reader with no key. It comes from the store, or else from the rows'
 * copy of the manifest, which goes wherever the table is copied to. A plain table states nothing.
 */
export async function readStatedFacts(session: Session, table: Relation): Promise<ClearFacts> {
  const { isStored, mayReadCopy, mayReadStore } = await session.one(sql<
    Record<'isStored' | 'mayReadCopy' | 'mayReadStore', boolean>
  >`
    SELECT count(*) > 0 AS "isStored",
           coalesce(bool_or(has_column_privilege(attrelid, attnum, 'SELECT')), false) AS "mayReadCopy",
           coalesce(has_table_privilege(to_regclass(${compile(tableId(storeOf(table.schema))).sql}), 'SELECT'), false) AS "mayReadStore"
    FROM pg_attribute WHERE attrelid = ${table.oid} AND attname = ${COPY_COLUMN} AND atttypid = 'bytea'::regtype`);
  if (!isStored) return {};
  const stored = mayReadStore ? await readManifest(session, table) : undefined;
  if (!stored && !mayReadCopy) {
    const problem = `This role may not read the column ${COPY_COLUMN} of ${displayName(table)}, which says how long its exact FDs are.`;
    throw refused('BOUND_UNREADABLE', problem, 'Grant it SELECT on that column.');
  }
  const sealed = stored ?? (await readCopy(session, table));
  return sealed ? clearFacts(sealed) : {};
}
