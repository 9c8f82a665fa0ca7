// The near sample is an entry of the store, in the clear. Its table's manifest holds its hash.
import { createHash } from 'node:crypto';
import type { Manifest } from '../../core/format/manifest/manifest-schema.js';
import type { Session } from '../postgres/session.js';
import { displayName, type TableName } from '../postgres/sql.js';
import { nearSampleName, readManifest } from './manifest-store.js';

export function nearSampleHash(bytes: Buffer): string {
  return createHash('sha256').update(bytes).digest('hex');
}

export async function readNearSample(session: Session, table: TableName): Promise<Buffer | undefined> {
  return (await readManifest(session, { schema: table.schema, name: nearSampleName(table) }))?.body;
}

/** What is wrong with the sample that the manifest vouches for, as a sentence. No row depends on the sample. */
export async function nearSampleProblem(
  session: Session,
  table: TableName,
  { nearSample }: Pick<Manifest, 'nearSample'>,
): Promise<string | undefined> {
  if (nearSample === undefined) return undefined;
  const bytes = await readNearSample(session, table);
  if (bytes && nearSampleHash(bytes) === nearSample) return undefined;
  return `The near sample of ${displayName(table)} ${bytes ? 'was changed' : 'is missing'}. The rows do not depend on it, and sync --check draws another.`;
}
