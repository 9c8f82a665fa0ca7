import { hasCode } from '../errors.js';
import { sealManifest } from '../manifest/manifest.js';
import type { MasterKey } from '../manifest/master-key.js';
import { isRecordName } from '../manifest/schema-record.js';
import { seal, type SealedManifest, unseal } from '../manifest/sealing.js';
import { isDenied } from '../postgres/server-errors.js';
import type { Session } from '../postgres/session.js';
import { displayName, type TableName } from '../postgres/sql.js';
import { inSavepoint } from '../postgres/transaction.js';
import type { Job } from '../runtime/job.js';
import { claimTable } from '../store/claim.js';
import { writeCopy } from '../store/manifest-copy.js';
import { createStore, listEntries, listStoringSchemas, readManifest, writeManifest } from '../store/manifest-store.js';
import type { OldTable } from '../store/replace-table.js';
import { findShape, listSealedTables } from '../store/stored-table.js';
import { findManifest } from '../stored-reader/open-stored.js';

/** Every manifest and record of the database, or of one schema. */
export async function listSealed(job: Job, session: Session, only: string | undefined): Promise<TableName[]> {
  const entries: TableName[] = [];
  for (const schema of only === undefined ? await listStoringSchemas(session) : [only]) {
    try {
      const listed = await inSavepoint(session, true, () => listEntries(session, schema));
      const names = new Set([...listed, ...(await listSealedTables(session, schema))]);
      entries.push(...[...names].map((name) => ({ schema, name })));
    } catch (error) {
      if (!isDenied(error) || only !== undefined) throw error;
      job.warn(`The role cannot read the manifests in the schema "${schema}", so its tables keep their keys.`);
    }
  }
  return entries;
}

/** `foreign` is a table that has our columns and no manifest, such as a copy that someone made. */
export type Rotation = 'rotated' | 'unchanged' | 'skipped' | 'foreign';

/** Opens what is stored under `key`, and gives the way to seal it under another. */
async function openUnder(
  session: Session,
  place: TableName,
  table: OldTable | undefined,
  key: MasterKey,
): Promise<((newKey: MasterKey) => SealedManifest) | undefined> {
  if (isRecordName(place.name)) {
    const sealed = await readManifest(session, place);
    if (!sealed) return undefined;
    const { content, dataKey } = unseal(sealed, place, key, displayName(place));
    const heading = { format: Math.max(2, sealed.format), runId: sealed.runId };
    return (newKey) => seal({ content: { ...content, rotated: true }, dataKey }, heading, place, newKey);
  }
  const hasOwn = (await readManifest(session, place)) !== undefined;
  const found = await findManifest(session, place, table, key).catch((error: unknown) => {
    // A copy under another name carries the manifest of the table that it was copied from.
    if (hasOwn || !hasCode(error, 'TAMPERED')) throw error;
    return undefined;
  });
  return found && ((newKey) => sealManifest({ ...found, manifest: { ...found.manifest, rotated: true } }, newKey));
}

/**
 * Seals a manifest anew under the new key, never in format 1: a wrapping in that would let whoever knows
 * the data key forge manifests. It is marked, so that its data key encrypts nothing more.
 */
export async function rotate(
  session: Session,
  place: TableName,
  oldKey: MasterKey,
  newKey: MasterKey,
): Promise<Rotation> {
  // A run that began under the old key would otherwise commit over the new wrapping.
  await claimTable(session, place);
  const table = isRecordName(place.name) ? undefined : await findShape(session, place);
  for (const key of [oldKey, newKey]) {
    try {
      const sealUnder = await openUnder(session, place, table, key);
      if (!sealUnder) return 'foreign';
      if (key === newKey) return 'unchanged';
      const sealed = sealUnder(newKey);
      await createStore(session, place.schema);
      await writeManifest(session, place, sealed);
      if (table?.hasCopyColumn) await writeCopy(session, table, sealed);
      return 'rotated';
    } catch (error) {
      if (!hasCode(error, 'KEY_WRONG')) throw error;
    }
  }
  return 'skipped';
}
