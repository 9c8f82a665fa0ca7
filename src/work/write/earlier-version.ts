import { type F2Error, hasCode, refused } from '../../core/errors.js';
import { WHOLE_SCHEMA } from '../../db/ledger/runs.js';
import type { Manifest } from '../../core/format/manifest/manifest-schema.js';
import { findRelation } from '../../db/postgres/catalog.js';
import { displayName } from '../../db/postgres/sql.js';
import { readCopy } from '../../db/provider/manifest-copy.js';
import { addedColumns } from '../../db/provider/stored-table.js';
import { chooseManifest, type StoredPlace } from '../read/open-stored.js';
import type { WriteRequest } from './request.js';
import type { Admitted, ClaimedTable, Publication } from './site.js';

type Origin = Pick<Manifest['source'], 'server' | 'database' | 'schema'> & { name?: string };

function describeOrigin({ server, database, schema, name }: Origin): string {
  const what =
    name !== undefined ? displayName({ schema, name }) : schema === WHOLE_SCHEMA ? 'schemas' : `the schema "${schema}"`;
  return `${what} of the database "${database}"${server ? ` in cluster ${server}` : ''}`;
}

export function sameOrigin(a: Origin, b: Origin): boolean {
  const sameServer = !a.server || !b.server || a.server === b.server;
  return sameServer && a.database === b.database && a.schema === b.schema && a.name === b.name;
}

export function otherSource(place: string, stored: Origin, origin: Origin, elsewhere: string): F2Error {
  const problem = `${place} holds ${describeOrigin(stored)}, not ${describeOrigin(origin)}.`;
  return refused('OTHER_SOURCE', problem, `${elsewhere}. If the source has moved, use --replace.`);
}

/** What --replace lets a run pass over. */
export function unlessReplaced(replace: boolean): (error: unknown) => undefined {
  return (error) => {
    if (replace && hasCode(error, 'TAMPERED', 'KEY_WRONG', 'FORMAT_TOO_NEW')) return undefined;
    throw error;
  };
}

/** Refuses to replace what is not this source's own earlier ciphertext. */
export async function inspectEarlier(
  { target, key }: Pick<Publication, 'target' | 'key'>,
  { origin }: ClaimedTable,
  place: StoredPlace,
  { replace, repairs }: Pick<WriteRequest, 'replace' | 'repairs'>,
): Promise<Pick<Admitted, 'old' | 'previous'>> {
  const elsewhere = 'Choose another name with --as or --target-schema';
  const { name, table: old, sealed } = place;
  const isOurs = old && (sealed !== undefined || (old.hasCopyColumn && (await readCopy(target, old))));
  if (!isOurs && (await findRelation(target, name))) {
    throw refused(
      'NOT_OURS',
      `${displayName(name)} exists, and is not a table that f2-pg made.`,
      `${elsewhere}, or drop it.`,
    );
  }
  // The manifest of a table that was dropped protects nothing, but it still has the settings to keep.
  const previous = await chooseManifest(target, place, key, repairs).catch(unlessReplaced(replace || !old));
  if (old && (previous?.manifest.definition ?? old.isGuarded)) {
    throw refused(
      'OTHER_SOURCE',
      `${displayName(name)} was encrypted in place, so it may be the only copy.`,
      `${elsewhere}.`,
    );
  }
  const added = old && previous ? addedColumns(old, previous.manifest.columns) : [];
  if (added.length > 0) {
    const problem = `${displayName(name)} has columns that f2-pg did not write, and would lose: ${added.join(', ')}.`;
    throw refused('HAS_DEPENDENTS', problem, 'Save what they hold, and drop them.');
  }
  if (previous && sameOrigin(previous.manifest.source, origin)) return { old, previous };
  if (!previous || !old || replace) return { old };
  throw otherSource(displayName(name), previous.manifest.source, origin, elsewhere);
}
