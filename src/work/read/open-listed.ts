// Opening the very manifest that a root names.
import { isDeepStrictEqual } from 'node:util';
import { isUnreadable, tampered } from '../../core/errors.js';
import { baseRunOf, openManifest } from '../../core/format/manifest/manifest.js';
import type { RootTable } from '../../core/format/manifest/root.js';
import type { Session } from '../../db/postgres/session.js';
import { displayName } from '../../db/postgres/sql.js';
import { earlierRows, hasHistory, readKept } from '../../db/provider/history.js';
import type { OldTable } from '../../db/provider/replace-table.js';
import { findShape } from '../../db/provider/stored-table.js';
import { findManifest, type OpenStored, requireStored } from './open-stored.js';
import type { StorePlace } from './root/store-state.js';

/** How a table's manifest stands to the root. It is `later` in a dump whose snapshot is older than the rows that it found. */
export function standing(
  { manifest, isCopy }: Pick<OpenStored, 'manifest' | 'isCopy'>,
  listed: RootTable | undefined,
): 'listed' | 'later' | 'unlisted' {
  if (!listed || listed.state === 'lost') return 'unlisted';
  if (listed.runId === manifest.runId) return 'listed';
  const isLater = isCopy && (manifest.generation ?? 0) > listed.generation;
  return isLater && isDeepStrictEqual(manifest.source, listed.source) ? 'later' : 'unlisted';
}

/** A table as an earlier version had it: the rows that have stayed, and those in the history. Its indexes are not kept. */
export async function openEarlier(
  session: Session,
  { schema, key }: StorePlace,
  listed: RootTable,
): Promise<OpenStored> {
  const name = { schema, name: listed.name };
  const shape = await findShape(session, name);
  const current = await findManifest(session, name, shape, key).catch((error: unknown) => {
    if (!isUnreadable(error)) throw error;
  });
  if (current?.manifest.runId === listed.runId) return requireStored(session, name, key);

  const sealed = (await readKept(session, schema, key, [listed.runId])).get(listed.runId);
  if (!sealed || !(await hasHistory(session, schema)))
    throw tampered(`The provider lacks ${displayName(name)} as this version has it.`, 'Try another version.');
  const { manifest, dataKey } = openManifest(sealed, name, key, displayName(name));
  const sharesRows = shape && current && baseRunOf(current.manifest) === baseRunOf(manifest);
  const table: OldTable = {
    ...name,
    oid: 0,
    kind: 'v',
    readable: true,
    partlyReadable: true,
    columns: [],
    hasCopyColumn: false,
    isGuarded: false,
  };
  return {
    session,
    table: { ...table, earlier: earlierRows(manifest, sharesRows ? name : undefined) },
    manifest: { ...manifest, indexes: undefined, nearSample: undefined },
    dataKey,
    sealed,
    isCopy: false,
  };
}
