import { intactRows } from '../../core/format/cipher/open-rows.js';
import { RunKeys } from '../../core/format/cipher/run-keys.js';
import { F2Error, hasCode, tampered } from '../../core/errors.js';
import type { Manifest } from '../../core/format/manifest/manifest-schema.js';
import { type OpenedManifest, openManifest, precedes, storedRowCount } from '../../core/format/manifest/manifest.js';
import type { MasterKey } from '../../core/format/manifest/master-key.js';
import { packSealed, type SealedManifest } from '../../core/format/manifest/sealing.js';
import { MANIFEST_TABLE } from '../../db/postgres/names.js';
import type { Session } from '../../db/postgres/session.js';
import { displayName, type TableName } from '../../db/postgres/sql.js';
import type { Job } from '../../db/job/job.js';
import { readCopy } from '../../db/provider/manifest-copy.js';
import { readManifest } from '../../db/provider/manifest-store.js';
import type { OldTable } from '../../db/provider/replace-table.js';
import { cellNames, readSoundRows } from '../../db/provider/stored-rows.js';
import { addedColumns, findShape } from '../../db/provider/stored-table.js';
import type { Stored } from './read-stored.js';

/** An authenticated manifest, as it was found. */
export interface FoundManifest extends OpenedManifest {
  sealed: SealedManifest;
  /** Whether it is the copy that the rows carry, because the store's is missing or belongs to other rows. */
  isCopy: boolean;
}

/** A stored table, found and described under the session's lock. */
export type OpenStored = Stored & FoundManifest & { table: OldTable };

export function missingColumns(table: OldTable, manifest: Manifest): string[] {
  const isThere = (name: string): boolean =>
    table.columns.some((found) => found.name === name && found.builtIn === 'bytea');
  return cellNames(manifest).filter((name) => !isThere(name));
}

/** By one row's seal. */
export async function fitsRows(
  session: Session,
  table: OldTable,
  { manifest, dataKey }: OpenedManifest,
): Promise<boolean> {
  if (missingColumns(table, manifest).length > 0) return false;
  let fits = true;
  for await (const fields of readSoundRows(session, table, manifest, 1))
    fits = intactRows(fields, new RunKeys(dataKey)).rowCount > 0;
  return fits;
}

/** Reads and authenticates a table's manifest, if it has one. */
export async function findManifest(
  session: Session,
  name: TableName,
  table: OldTable | undefined,
  key: MasterKey,
  despiteDamage = false,
): Promise<FoundManifest | undefined> {
  return chooseManifest(session, { name, table, sealed: await readManifest(session, name) }, key, despiteDamage);
}

/** What is stored under a name. Nothing of it is authenticated. */
export interface StoredPlace {
  name: TableName;
  table?: OldTable;
  sealed?: SealedManifest;
}

/**
 * The rows' own copy serves if the store has no manifest, or has an earlier one, as after a dump. With `despiteDamage` it
 * serves whenever the store's does not fit them.
 */
export async function chooseManifest(
  session: Session,
  { name, table, sealed }: StoredPlace,
  key: MasterKey,
  despiteDamage: boolean,
): Promise<FoundManifest | undefined> {
  const open = (sealed: SealedManifest, isCopy: boolean): FoundManifest | F2Error => {
    try {
      return { ...openManifest(sealed, name, key, displayName(name)), sealed, isCopy };
    } catch (error) {
      if (hasCode(error, 'KEY_WRONG') || (despiteDamage && hasCode(error, 'TAMPERED'))) return error;
      throw error;
    }
  };
  let found = sealed && open(sealed, false);
  const stored = found instanceof F2Error ? undefined : found;
  if (table?.hasCopyColumn && !(stored && (await fitsRows(session, table, stored)))) {
    const copy = await readCopy(session, table);
    const isOther = copy && (copy.runId !== sealed?.runId || (despiteDamage && !stored));
    const carried = isOther ? open(copy, true) : undefined;
    const isEarlier = stored && carried && !(carried instanceof F2Error) && precedes(carried.manifest, stored.manifest);
    if (carried && (despiteDamage || !isEarlier)) found = carried;
  }
  if (found instanceof F2Error) throw found;
  return found;
}

export function checkColumns(table: OldTable, manifest: Manifest): void {
  const missing = missingColumns(table, manifest);
  if (missing.length > 0)
    throw tampered(`${displayName(table)} lacks columns that were written: ${missing.join(', ')}.`);
}

/** The table and its manifest, in the session's transaction, which has locked the table. */
export async function requireStored(
  session: Session,
  name: TableName,
  key: MasterKey,
  despiteDamage = false,
): Promise<OpenStored> {
  const table = await findShape(session, name);
  const found = await findManifest(session, name, table, key, despiteDamage);
  if (!found) throw tampered(`${displayName(name)} has no manifest.`);
  if (!table) throw tampered(`${displayName(name)} has a manifest, but the table is gone or has lost its seals.`);
  checkColumns(table, found.manifest);
  return { session, table, ...found };
}

/** Tells of what is odd about a table whose rows can still be read. */
export function warnOfOddities(job: Job, { table, manifest, isCopy }: OpenStored): void {
  if (isCopy) {
    job.warn(
      `${table.schema}.${MANIFEST_TABLE} does not have the manifest of these rows of ${displayName(table)}, as after some dumps, so the copy that they carry was used.`,
    );
  }
  const added = addedColumns(table, manifest.columns);
  if (added.length > 0) {
    job.warn(
      `${displayName(table)} has columns that f2-pg did not write, and ignores: ${added.join(', ')}. Save what they hold and drop them before it is replaced.`,
    );
  }
}

/** Without its copy, a dump of the table alone could not be decrypted. */
export async function checkCopy(stored: OpenStored): Promise<void> {
  const { session, table, sealed } = stored;
  if (!table.hasCopyColumn || storedRowCount(stored) === 0) return;
  const copy = await readCopy(session, table);
  if (!copy || !packSealed(copy).equals(packSealed(sealed)))
    throw tampered(
      `The copy of its manifest that ${displayName(table)} carries was changed or removed.`,
      'sync --check repairs it.',
    );
}
