import { sql } from 'kysely';
import { createSchemaIfMissing } from '../ddl/plain-table.js';
import { F2Error, tampered } from '../../core/errors.js';
import { LIMITS } from '../../core/limits.js';
import { isRecordName } from '../../core/format/manifest/schema-record.js';
import type { SealedManifest } from '../../core/format/manifest/sealing.js';
import { waitForLock } from '../postgres/advisory-lock.js';
import { revokeDefaults } from '../postgres/grants.js';
import { MANIFEST_TABLE, RESERVED_PREFIX, SEAL_COLUMN } from '../postgres/names.js';
import type { Session } from '../postgres/session.js';
import { displayName, type Sql, tableId, type TableName } from '../postgres/sql.js';
import { define, inSavepoint } from '../postgres/transaction.js';
import { StoreEntries } from './entries.js';
import { type StoreTables, storeTables } from './tables.js';
import { isDenied } from '../postgres/server-errors.js';

export const storeOf = (schema: string): TableName => ({ schema, name: MANIFEST_TABLE });
const PAGE_PREFIX = `${RESERVED_PREFIX}page:`;
export const pagePrefixOf = ({ name }: TableName): string => `${PAGE_PREFIX}${JSON.stringify(name)}:`;
export const nearSampleName = ({ name }: TableName): string => `${RESERVED_PREFIX}near:${JSON.stringify(name)}`;

const storeIn = (schema: string): Sql => tableId(storeOf(schema));

/** The schemas that hold manifests or encrypted tables. */
export async function listStoringSchemas(session: Session): Promise<string[]> {
  const stores = await session.query(sql<{ schema: string }>`
    SELECT DISTINCT n.nspname AS schema FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE (c.relkind, c.relpersistence <> 't') = ('r', true)
      AND (c.relname = ${MANIFEST_TABLE} OR EXISTS (SELECT FROM pg_attribute WHERE attrelid = c.oid AND attname = ${SEAL_COLUMN}))
    ORDER BY 1`);
  return stores.map(({ schema }) => schema);
}

/** The catalog is read afresh, so a store that was just committed shows. */
export async function hasStore(session: Session, schema: string, table: string = MANIFEST_TABLE): Promise<boolean> {
  const stores = await session.query(sql`
    SELECT 1 FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE (n.nspname, c.relname, c.relkind) = (${schema}, ${table}, 'r')`);
  return stores.length > 0;
}

/** Fails now, rather than after the table has been read, if the role could not write there. */
export async function checkMayWrite(session: Session, schema: string): Promise<void> {
  const { allowed, readOnly, role } = await session.one(sql<{ allowed: boolean; readOnly: boolean; role: string }>`
    SELECT coalesce((SELECT has_schema_privilege(oid, 'CREATE') FROM pg_namespace WHERE nspname = ${schema}),
                    has_database_privilege(current_database(), 'CREATE')) AS allowed,
           current_setting('transaction_read_only')::bool AS "readOnly", current_user AS role`);
  if (readOnly) {
    throw new F2Error(
      'target',
      'TARGET_READ_ONLY',
      `${session.address} is read-only.`,
      'Give a server that takes writes as --target.',
    );
  }
  if (!allowed) {
    const remedy = 'Grant it CREATE on that schema, or on the database if the schema does not exist.';
    throw new F2Error(
      'target',
      'TARGET_FORBIDDEN',
      `The role "${role}" may not create tables in the schema "${schema}".`,
      remedy,
    );
  }
}

export async function createStore(session: Session, schema: string): Promise<void> {
  if (await hasStore(session, schema)) return;
  await waitForLock(session, 'store', schema);
  if (await hasStore(session, schema)) return;
  if (await createSchemaIfMissing(session, schema)) await revokeDefaults(session, 'SCHEMA', sql.id(schema));
  await define(
    session,
    sql`CREATE TABLE ${storeIn(schema)} (
      table_name text PRIMARY KEY, format integer NOT NULL, run_id uuid NOT NULL,
      key_id bytea NOT NULL, wrapped_key bytea NOT NULL, body bytea NOT NULL)`,
    sql`COMMENT ON TABLE ${storeIn(schema)} IS 'f2-pg: the manifests of the encrypted tables here'`,
    // An event trigger may have forced it, which would hide the manifests from their owner.
    sql`ALTER TABLE ${storeIn(schema)} NO FORCE ROW LEVEL SECURITY`,
  );
  await closeStore(session, schema);
}

/** Takes back what default privileges gave on the store. */
export function closeStore(session: Session, schema: string): Promise<void> {
  return revokeDefaults(session, 'TABLE', storeIn(schema));
}

/** Leaves the store if it holds a manifest, if another run is using it, or if it is not the role's to drop. */
export async function dropStoreIfEmpty(session: Session, schema: string): Promise<void> {
  await inSavepoint(session, true, async () => {
    await session.query(sql`LOCK TABLE ${storeIn(schema)} NOWAIT`);
    if ((await listEntries(session, schema)).length === 0) await define(session, sql`DROP TABLE ${storeIn(schema)}`);
  }).catch((error: unknown) => {
    if (!(error instanceof F2Error && /^(55P03|42501|2BP01)/.test(error.sqlState ?? ''))) throw error;
  });
}

/** The names of tables' manifests and of schemas' records. */
export async function listEntries(session: Session, schema: string): Promise<string[]> {
  if (!(await hasStore(session, schema))) return [];
  const query = storeTables(schema)
    .selectFrom(MANIFEST_TABLE)
    .select((eb) => eb.cast<string>('table_name', 'text').as('name'))
    .where(sql<boolean>`table_name::text !~ '^_f2_(?!schemas?:)'`)
    .orderBy('name');
  return (await session.query(query)).map(({ name }) => name);
}

export function mayReadStore(session: Session, schema: string): Promise<boolean> {
  return inSavepoint(session, true, () => readManifest(session, storeOf(schema))).then(
    () => true,
    (error: unknown) => {
      if (!isDenied(error)) throw error;
      return false;
    },
  );
}

export async function listManifestNames(session: Session, schema: string): Promise<string[]> {
  return (await listEntries(session, schema)).filter((name) => !isRecordName(name));
}

/** By name, the entries that meet a condition. The store must exist. No more is fetched than an honest one could hold. */
export async function selectEntries(
  session: Session,
  schema: string,
  condition: Sql<boolean>,
  most: number,
): Promise<Map<string, SealedManifest>> {
  const bounded = (column: keyof StoreTables['_f2_manifest']): Sql<Buffer> =>
    sql`coalesce(substr(${sql.id(column)}::bytea, 1, ${sql.lit(LIMITS.manifestBytes)}), '')`;
  const query = storeTables(schema)
    .selectFrom(MANIFEST_TABLE)
    .select((eb) => [
      eb.cast<string>('table_name', 'text').as('name'),
      eb.cast<number>('format', 'integer').as('format'),
      eb.cast<string>('run_id', 'text').as('runId'),
      bounded('key_id').as('keyId'),
      bounded('wrapped_key').as('wrappedKey'),
      bounded('body').as('body'),
    ])
    .where(condition)
    .limit(most + 1);
  const entries = new Map<string, SealedManifest>();
  for (const { name, ...entry } of await session.query(query)) {
    if (entries.has(name)) throw tampered(`${displayName({ schema, name })} has more than one manifest.`);
    entries.set(name, entry);
  }
  return entries;
}

/** By name. */
export async function readManifests(
  session: Session,
  schema: string,
  names: string[],
): Promise<Map<string, SealedManifest>> {
  if (names.length === 0 || !(await hasStore(session, schema))) return new Map();
  return selectEntries(session, schema, sql`table_name = ANY (${names})`, names.length);
}

export async function readManifest(session: Session, { schema, name }: TableName): Promise<SealedManifest | undefined> {
  return (await readManifests(session, schema, [name])).get(name);
}

export async function writeManifest(session: Session, table: TableName, sealed: SealedManifest): Promise<void> {
  const entries = new StoreEntries(session, table.schema);
  entries.put(table.name, sealed);
  await entries.flush();
}

/** A table's manifest, and all that lies beside it. */
export function removeEntriesOf(entries: StoreEntries, table: TableName): void {
  entries.remove([table.name, nearSampleName(table)]);
  entries.removeStartingWith(pagePrefixOf(table));
}

export async function deleteManifest(session: Session, table: TableName): Promise<void> {
  if (!(await hasStore(session, table.schema))) return;
  const entries = new StoreEntries(session, table.schema);
  removeEntriesOf(entries, table);
  await entries.flush();
}
