import { tampered } from '../../../core/errors.js';
import type { RootRecord } from '../../../core/format/manifest/root.js';
import {
  describeSchemas,
  openRecord,
  type SchemaRecord,
  schemasNamedBy,
} from '../../../core/format/manifest/schema-record.js';
import type { SealedManifest } from '../../../core/format/manifest/sealing.js';
import type { Session } from '../../../db/postgres/session.js';
import { readKept } from '../../../db/provider/history.js';
import { readManifest } from '../../../db/provider/manifest-store.js';
import type { StorePlace } from './store-state.js';

export interface FoundRecord {
  /** With its sequences' positions, which the root has. */
  record: SchemaRecord;
  sealed: SealedManifest;
}

/** The very record that a root names, be it the current one or a kept one. */
export async function readRecord(
  session: Session,
  { schema, key }: StorePlace,
  listed: RootRecord,
): Promise<FoundRecord> {
  const { name, runId, sequences, isLost } = listed;
  const schemas = schemasNamedBy(name)!;
  const current = isLost ? undefined : await readManifest(session, { schema, name });
  const sealed =
    !current || current.runId === runId ? current : (await readKept(session, schema, key, [runId])).get(runId);
  if (!sealed)
    throw tampered(
      `The provider lacks the definitions of ${describeSchemas(schemas)} that belong to this version.`,
      'A sync stores them again, and decrypt --into needs none for the tables that you name.',
    );
  const record = openRecord(sealed, schema, schemas, key);
  if (record.definition && sequences) record.definition.sequences = sequences;
  return { record, sealed };
}
