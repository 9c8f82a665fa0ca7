// A publication of all tables takes in new ones, and a subscriber stops at a row that it has no table or column for. So
// rows are written while their table is unlogged, and subscribers keep their copy as it is.
import { sql } from 'kysely';
import type { Session } from '../../db/postgres/session.js';
import { compile, displayName, tableId, type TableName } from '../../db/postgres/sql.js';
import { define, serverFacts } from '../../db/postgres/transaction.js';
import { hasStore, listEntries, storeOf } from '../../db/provider/manifest-store.js';
import { findShape } from '../../db/provider/stored-table.js';

/** The publications that would send a new table in one of these schemas. */
export async function listCatchAlls(session: Session, schemas: string[]): Promise<string[]> {
  const { version } = await serverFacts(session);
  const ofSchema = sql`oid IN (SELECT pnpubid FROM pg_publication_namespace JOIN pg_namespace n ON n.oid = pnnspid
                               WHERE nspname IN (SELECT json_array_elements_text(${JSON.stringify(schemas)})))`;
  const publications = await session.query(sql<{ name: string }>`
    SELECT pubname AS name FROM pg_publication
    WHERE current_setting('wal_level') = 'logical' AND (puballtables OR ${version >= 150000 ? ofSchema : sql`false`}) ORDER BY 1`);
  return publications.map(({ name }) => name);
}

export async function setLogged(session: Session, tables: TableName[], logged: boolean): Promise<void> {
  const persistence = logged ? sql`LOGGED` : sql`UNLOGGED`;
  await define(session, ...tables.map((table) => sql`ALTER TABLE ${tableId(table)} SET ${persistence}`));
}

/** A snapshot from before a rewrite finds the store empty, so every other manifest in it must have its copy. */
async function mayRewrite(session: Session, schema: string, written: TableName[]): Promise<boolean> {
  const { allowed } = await session.one(sql<{ allowed: boolean }>`
    SELECT pg_has_role(relowner, 'USAGE') AND NOT EXISTS (SELECT FROM pg_publication_rel WHERE prrelid = c.oid) AS allowed
    FROM pg_class c WHERE oid = ${compile(tableId(storeOf(schema))).sql}::regclass`);
  if (!allowed) return false;
  const ours = new Set(written.map(displayName));
  for (const name of await listEntries(session, schema)) {
    if (ours.has(displayName({ schema, name }))) continue;
    const table = await findShape(session, { schema, name });
    if (!table?.hasCopyColumn || !table.readable) return false;
    if ((await session.query(sql`SELECT FROM ${tableId(table)} LIMIT 1`)).length === 0) return false;
  }
  return true;
}

/** Runs `write`, which changes the manifests of `tables`, so that no publication sends the change if that is safe. */
export async function writeStores(session: Session, tables: TableName[], write: () => Promise<void>): Promise<void> {
  const stores: TableName[] = [];
  for (const schema of new Set(tables.map(({ schema }) => schema))) {
    const isPublished = (await listCatchAlls(session, [schema])).length > 0;
    if (isPublished && (await hasStore(session, schema)) && (await mayRewrite(session, schema, tables)))
      stores.push(storeOf(schema));
  }
  await setLogged(session, stores, false);
  await write();
  await setLogged(session, stores, true);
}
