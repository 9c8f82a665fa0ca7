// What earlier versions need, and the current one does not: rows that have left their tables, and replaced entries.
import { sql } from 'kysely';
import type { Manifest } from '../../core/format/manifest/manifest-schema.js';
import { baseRunOf } from '../../core/format/manifest/manifest.js';
import type { MasterKey } from '../../core/format/manifest/master-key.js';
import type { SealedManifest } from '../../core/format/manifest/sealing.js';
import { waitForLock } from '../postgres/advisory-lock.js';
import { revokeDefaults } from '../postgres/grants.js';
import { MANIFEST_TABLE, RESERVED_PREFIX, ROW_COLUMN, SEAL_COLUMN } from '../postgres/names.js';
import type { Session } from '../postgres/session.js';
import { bytesLiteral, columnList, literal, type Sql, tableId, type TableName } from '../postgres/sql.js';
import { define } from '../postgres/transaction.js';
import { hasStore, selectEntries } from './manifest-store.js';
import { cellNames } from './stored-rows.js';

const HISTORY_TABLE = `${RESERVED_PREFIX}history`;
const KEPT_PREFIX = `${RESERVED_PREFIX}kept:`;
const [ROW, SEAL] = [sql.id(ROW_COLUMN), sql.id(SEAL_COLUMN)];

const historyIn = (schema: string): Sql => sql.id(schema, HISTORY_TABLE);
const uuid = (id: string): Sql => sql`${literal(id)}::pg_catalog.uuid`;

export const hasHistory = (session: Session, schema: string): Promise<boolean> =>
  hasStore(session, schema, HISTORY_TABLE);

/**
 * One table serves the whole store, and is only ever inserted into and deleted from. So a dump with an older snapshot
 * finds every version whole, as it would not if a retired table were renamed.
 */
export async function createHistory(session: Session, schema: string): Promise<void> {
  await waitForLock(session, 'store', schema);
  if (await hasHistory(session, schema)) return;
  const history = historyIn(schema);
  await define(
    session,
    sql`CREATE TABLE ${history} (
      base_run_id uuid NOT NULL, last_run_id uuid NOT NULL, number bigint NOT NULL, last_generation integer NOT NULL,
      seal bytea, cells bytea[] NOT NULL) WITH (toast_tuple_target = 8160)`,
    // Ciphertext does not compress. A publication needs the identity, and an event trigger may have forced row security.
    sql`ALTER TABLE ${history} ALTER cells SET STORAGE EXTERNAL, REPLICA IDENTITY FULL, NO FORCE ROW LEVEL SECURITY`,
    sql`CREATE INDEX ON ${history} (base_run_id, last_generation)`,
    sql`CREATE INDEX ON ${history} (last_run_id)`,
    sql`COMMENT ON TABLE ${history} IS 'f2-pg: the encrypted rows that only earlier versions have'`,
  );
  await revokeDefaults(session, 'TABLE', history);
}

/** A statement that copies rows into the history, as last seen under `manifest`. `rows` is what follows FROM. */
export function intoHistory(manifest: Manifest, rows: Sql): Sql {
  return sql`
    INSERT INTO ${historyIn(manifest.target.schema)} (base_run_id, last_run_id, last_generation, number, seal, cells)
    SELECT ${uuid(baseRunOf(manifest))}, ${uuid(manifest.runId)}, ${sql.lit(manifest.generation ?? 0)}, ${ROW}, ${SEAL},
           ARRAY[${columnList(cellNames(manifest))}]
    FROM ${rows} WHERE ${ROW} IS NOT NULL`;
}

/** What follows FROM for an earlier manifest's rows. `table` is the current table, if it has the same data key. */
export function earlierRows(manifest: Manifest, table: TableName | undefined): Sql {
  const names = cellNames(manifest);
  const cells = names.map((name, index) => sql`cells[${sql.lit(index + 1)}] AS ${sql.id(name)}`);
  const existed = (number: Sql): Sql => sql`${number} < ${sql.lit(manifest.rows.nextNumber)}`;
  const staying = table
    ? sql`UNION ALL SELECT ${columnList(names)}, ${ROW}, ${SEAL} FROM ${tableId(table)} WHERE ${existed(ROW)}`
    : sql``;
  // The slice fetches a long array once, and not once for each cell.
  return sql`(
    SELECT ${sql.join(cells)}, number AS ${ROW}, seal AS ${SEAL} FROM (
      SELECT cells[:] AS cells, number, seal FROM ${historyIn(manifest.target.schema)}
      WHERE base_run_id = ${uuid(baseRunOf(manifest))} AND last_generation >= ${sql.lit(manifest.generation ?? 0)}
        AND ${existed(sql`number`)} OFFSET 0) AS departed
    ${staying}) AS earlier`;
}

/** The name under which an entry is kept. It gives the last version that has it, and the name that it was sealed under. */
export const keptName = (lastVersion: number, { runId }: SealedManifest, name: string): string =>
  `${KEPT_PREFIX}${lastVersion}:${runId}:${name}`;

export const sealedNameOf = (kept: string): string => kept.split(':').slice(3).join(':');

const isKeptUnder = (key: MasterKey): Sql<boolean> =>
  sql`table_name ~ ${literal(`^${KEPT_PREFIX}[0-9]{1,15}:`)} AND key_id = ${bytesLiteral(key.id)}`;

/** By run. */
export async function readKept(
  session: Session,
  schema: string,
  key: MasterKey,
  runIds: string[],
): Promise<Map<string, SealedManifest>> {
  if (runIds.length === 0) return new Map();
  const condition = sql<boolean>`run_id = ANY (${runIds}::uuid[]) AND ${isKeptUnder(key)}`;
  const found = await selectEntries(session, schema, condition, 2 * runIds.length);
  return new Map([...found.values()].map((sealed) => [sealed.runId, sealed]));
}

const KEPT_A_QUERY = 200;

/** All that is kept under a key, by name, a part at a time. */
export async function* readAllKept(
  session: Session,
  schema: string,
  key: MasterKey,
): AsyncGenerator<Map<string, SealedManifest>> {
  const listed = await session.query(
    sql<{
      name: string;
    }>`SELECT table_name::text AS name FROM ${sql.id(schema, MANIFEST_TABLE)} WHERE ${isKeptUnder(key)}`,
  );
  for (let at = 0; at < listed.length; at += KEPT_A_QUERY) {
    const names = listed.slice(at, at + KEPT_A_QUERY).map(({ name }) => name);
    yield await selectEntries(session, schema, sql`table_name = ANY (${names})`, names.length);
  }
}

/** Erases the entries and the rows that no version from `oldest` on has. */
export async function eraseBefore(session: Session, schema: string, key: MasterKey, oldest: number): Promise<void> {
  const store = sql.id(schema, MANIFEST_TABLE);
  const isExpired = sql`CASE WHEN ${isKeptUnder(key)}
    THEN pg_catalog.split_part(table_name, ':', 2)::pg_catalog.int8 < ${sql.lit(oldest)} END`;
  const rows = sql`
    DELETE FROM ${historyIn(schema)} WHERE last_run_id = ANY (ARRAY(SELECT run_id FROM ${store} WHERE ${isExpired}))`;
  const entries = sql`DELETE FROM ${store} WHERE ${isExpired}`;
  await define(session, ...((await hasHistory(session, schema)) ? [rows] : []), entries);
}
