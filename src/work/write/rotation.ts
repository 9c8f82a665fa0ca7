import { hasCode, refused } from '../../core/errors.js';
import { sealManifest } from '../../core/format/manifest/manifest.js';
import type { MasterKey } from '../../core/format/manifest/master-key.js';
import { type Root, ROOT, rootName } from '../../core/format/manifest/root.js';
import { isRecordName } from '../../core/format/manifest/schema-record.js';
import { clearFacts, seal, type SealedManifest, unseal } from '../../core/format/manifest/sealing.js';
import type { Job } from '../../db/job/job.js';
import type { CommittedRoot } from '../../db/ledger/pins.js';
import { RESERVED_PREFIX } from '../../db/postgres/names.js';
import type { Session } from '../../db/postgres/session.js';
import { displayName, type TableName } from '../../db/postgres/sql.js';
import { claimTable } from '../../db/provider/claim.js';
import { StoreEntries } from '../../db/provider/entries.js';
import { readAllKept, sealedNameOf } from '../../db/provider/history.js';
import { writeCopy } from '../../db/provider/manifest-copy.js';
import { createStore, listEntries, readManifest, writeManifest } from '../../db/provider/manifest-store.js';
import type { OldTable } from '../../db/provider/replace-table.js';
import { findShape, listSealedTables } from '../../db/provider/stored-table.js';
import { findManifest } from '../read/open-stored.js';
import { AS_FOUND } from './root/base-root.js';
import { type Revision, RootWriter } from './root/root-writer.js';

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
    const unsealed = unseal(sealed, place, key, displayName(place));
    return (newKey) => seal(unsealed, { runId: sealed.runId }, place, newKey);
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
async function rotateEntry(
  session: Session,
  place: TableName,
  oldKey: MasterKey,
  newKey: MasterKey,
): Promise<Rotation> {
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

/** The kept versions' manifests, records and roots. A provider can serve a kept manifest as the current one, so it is marked too. */
async function rotateKept(session: Session, schema: string, oldKey: MasterKey, newKey: MasterKey): Promise<void> {
  const entries = new StoreEntries(session, schema);
  for await (const kept of readAllKept(session, schema, oldKey)) {
    for (const [name, sealed] of kept) {
      const place = { schema, name: sealedNameOf(name) };
      const unsealed = unseal(sealed, place, oldKey, `an earlier version of ${displayName(place)}`);
      const isManifest = place.name !== ROOT && !isRecordName(place.name);
      const marked = isManifest ? { ...unsealed, content: { ...unsealed.content, rotated: true } } : unsealed;
      entries.put(name, seal(marked, { runId: sealed.runId, ...clearFacts(sealed) }, place, newKey));
    }
    await entries.flushIfLarge();
  }
  await entries.flush();
}

/** Where both keys have tables in one schema, the old key's join the new key's root. Their versions are numbered apart. */
function merged(old: Root, other: Root, schema: string): Revision {
  if (old.earlier.length > 0)
    throw refused(
      'ALREADY_EXISTS',
      `The new key has tables of its own in "${schema}", so the old key's earlier versions cannot be kept beside them.`,
      `Rotate to a key that is not in use there, or give them up with forget --before ${old.version}.`,
    );
  const joined = <Named extends { name: string }>(a: Named[], b: Named[]): Named[] => [
    ...a.filter(({ name }) => !b.some((each) => each.name === name)),
    ...b,
  ];
  return { tables: joined(old.tables, other.tables), records: joined(old.records, other.records) };
}

export interface RotatedStore {
  outcomes: [TableName, Rotation][];
  /** For the ledger, after the commit. */
  root?: CommittedRoot;
}

/** Everything in one schema that the old key opens, the kept versions too. */
export async function rotateStore(
  job: Job,
  session: Session,
  schema: string,
  oldKey: MasterKey,
  newKey: MasterKey,
): Promise<RotatedStore> {
  const list = async (): Promise<TableName[]> =>
    [...new Set([...(await listEntries(session, schema)), ...(await listSealedTables(session, schema))])]
      .filter((name) => isRecordName(name) || !name.startsWith(RESERVED_PREFIX))
      .map((name) => ({ schema, name }));
  // A run that began under the old key would otherwise commit over the new wrapping.
  await claimTable(session, await list());
  const old = await RootWriter.load(job, session, { schema, key: oldKey }, AS_FOUND);
  // The new key may have been retired here once, and come back.
  const other = await RootWriter.load(job, session, { schema, key: newKey }, { ...AS_FOUND, replace: true });
  const [root, otherRoot] = [await old.lock(), await other.lock()];
  if (old.base.warning !== undefined) job.warn(old.base.warning);

  const outcomes: RotatedStore['outcomes'] = [];
  for (const place of await list()) outcomes.push([place, await rotateEntry(session, place, oldKey, newKey)]);
  // Tables in place have no root.
  if (!old.base.held) return { outcomes };

  await createStore(session, schema);
  const entries = new StoreEntries(session, schema);
  if (!other.base.held) {
    await rotateKept(session, schema, oldKey, newKey);
    return { outcomes, root: await old.write({ newKey }, entries) };
  }
  entries.remove([rootName(oldKey)]);
  const committed = await other.write(merged(root, otherRoot, schema), entries);
  return { outcomes, root: committed && { ...committed, retiredKeyId: oldKey.id } };
}
