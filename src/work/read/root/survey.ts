// A store from before format 4 has no root. One is worked out from its manifests, so that all code can go by a root.
import { isUnreadable } from '../../../core/errors.js';
import type { Manifest } from '../../../core/format/manifest/manifest-schema.js';
import type { MasterKey } from '../../../core/format/manifest/master-key.js';
import { emptyRoot, type Root, type RootRecord, rootTableOf } from '../../../core/format/manifest/root.js';
import {
  isRecordName,
  openRecord,
  type SchemaRecord,
  schemasNamedBy,
} from '../../../core/format/manifest/schema-record.js';
import type { Session } from '../../../db/postgres/session.js';
import { listEntries, readManifests } from '../../../db/provider/manifest-store.js';
import { findShapes, listSealedTables } from '../../../db/provider/stored-table.js';
import { chooseManifest } from '../open-stored.js';

async function ifReadable<T>(open: () => Promise<T> | T): Promise<T | undefined> {
  try {
    return await open();
  } catch (error) {
    if (isUnreadable(error)) return undefined;
    throw error;
  }
}

function rootRecordOf(name: string, record: SchemaRecord): RootRecord {
  const { runId, settings, excluded, excludedSchemas, exclusions, tables } = record;
  // Nothing but its root ties a record of format 4 to the tables' manifests.
  const isLost = tables.some((table) => table.runId === undefined) || undefined;
  return { name, runId, choice: { settings, excluded, excludedSchemas, exclusions }, isLost };
}

/** What opens under the key, but for tables in place. With `probesRows`, a manifest must fit its table's rows too. */
export async function surveyStore(
  session: Session,
  schema: string,
  key: MasterKey,
  probesRows: boolean,
): Promise<Root> {
  const entries = await listEntries(session, schema);
  const sealed = await readManifests(session, schema, entries);
  const names = [...new Set([...entries, ...(await listSealedTables(session, schema))])].filter(
    (name) => !isRecordName(name),
  );
  const places = names.sort().map((name) => ({ schema, name }));
  const shapes = places.length > 0 ? await findShapes(session, places) : [];

  const manifests: Manifest[] = [];
  for (const [index, name] of places.entries()) {
    const own = sealed.get(name.name);
    const place = { name, sealed: own, table: probesRows || !own ? shapes[index] : undefined };
    const found = await ifReadable(() => chooseManifest(session, place, key, false));
    if (found && !found.manifest.definition) manifests.push(found.manifest);
  }
  const records: { name: string; record: SchemaRecord }[] = [];
  for (const [name, entry] of sealed) {
    const schemas = schemasNamedBy(name);
    const record = schemas && (await ifReadable(() => openRecord(entry, schema, schemas, key)));
    if (record) records.push({ name, record });
  }
  // These releases left nothing but their clocks to go by.
  records.sort((a, b) => (a.record.createdAt ?? '').localeCompare(b.record.createdAt ?? ''));
  const root = emptyRoot();
  return {
    ...root,
    version: manifests.length + records.length > 0 ? 1 : 0,
    at: manifests.reduce((latest, { createdAt }) => (createdAt > latest ? createdAt : latest), root.at),
    tables: manifests.map(rootTableOf),
    records: records.map(({ name, record }) => rootRecordOf(name, record)),
  };
}
