import { hasCode } from '../../core/errors.js';
import { sealManifest } from '../../core/format/manifest/manifest.js';
import type { MasterKey } from '../../core/format/manifest/master-key.js';
import { isRecordName } from '../../core/format/manifest/schema-record.js';
import { seal, type SealedManifest, unseal } from '../../core/format/manifest/sealing.js';
import { isDenied } from '../../db/postgres/server-errors.js';
import type { Session } from '../../db/postgres/session.js';
import { displayName, type TableName } from '../../db/postgres/sql.js';
import { inSavepoint } from '../../db/postgres/transaction.js';
import type { Job } from '../../db/job/job.js';
import { claimTable } from '../../db/provider/claim.js';
import { writeCopy } from '../../db/provider/manifest-copy.js';
import {
  createStore,
  listEntries,
  listStoringSchemas,
  readManifest,
  writeManifest,
} from '../../db/provider/manifest-store.js';
import type { OldTable } from '../../db/provider/replace-table.js';
import { findShape, listSealedTables } from '../../db/provider/stored-table.js';
import { findManifest } from '../read/open-stored.js';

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
    const heading = { runId: sealed.runId };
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
