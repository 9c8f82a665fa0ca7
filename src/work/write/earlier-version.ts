import { sql } from 'kysely';
import { type F2Error, isUnreadable, refused } from '../../core/errors.js';
import { WHOLE_SCHEMA } from '../../db/ledger/runs.js';
import type { Manifest } from '../../core/format/manifest/manifest-schema.js';
import { describeRelations } from '../../db/postgres/catalog.js';
import { displayName } from '../../db/postgres/sql.js';
import { readCopy } from '../../db/provider/manifest-copy.js';
import { addedColumns, findShapes } from '../../db/provider/stored-table.js';
import { chooseManifest, type StoredPlace } from '../read/open-stored.js';
import type { WriteRequest } from './request.js';
import type { Admitted, ClaimedTable, Publication } from './site.js';
import { readManifests } from '../../db/provider/manifest-store.js';
import type { Base } from './root/base-root.js';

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
    if (replace && isUnreadable(error)) return undefined;
    throw error;
  };
}

export type Earlier = Pick<Admitted, 'old' | 'previous' | 'superseded' | 'listed'>;

/** Among more tables than this, a manifest that the root names is not tried on a row: the census shows whether it fits. */
const MOST_PROBED = 3;

/** Refuses to replace what is not this source's own earlier ciphertext. */
async function inspectTable(
  { target, key }: Pick<Publication, 'target' | 'key'>,
  { origin }: ClaimedTable,
  place: StoredPlace & { exists: boolean; isTrusted: boolean },
  { replace, repairs }: Pick<WriteRequest, 'replace' | 'repairs'>,
): Promise<Earlier> {
  const elsewhere = 'Choose another name with --as or --target-schema';
  const { name, table: old, sealed } = place;
  const isOurs = old && (sealed !== undefined || (old.hasCopyColumn && (await readCopy(target, old))));
  if (!isOurs && place.exists) {
    throw refused(
      'NOT_OURS',
      `${displayName(name)} exists, and is not a table that f2-pg made.`,
      `${elsewhere}, or drop it.`,
    );
  }
  // The manifest of a table that was dropped protects nothing.
  const previous = await chooseManifest(
    target,
    { ...place, table: place.isTrusted ? undefined : old },
    key,
    repairs,
  ).catch(unlessReplaced(replace || !old));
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
  if (previous && sameOrigin(previous.manifest.source, origin)) return { old, previous, superseded: previous };
  if (!previous || !old || replace) return { old, superseded: previous };
  throw otherSource(displayName(name), previous.manifest.source, origin, elsewhere);
}

/** What each table's name holds at the provider. Undefined for a table that is refused. */
export async function inspectEarlier(
  publication: Publication,
  claimed: ClaimedTable[],
  { root }: Base,
  request: WriteRequest,
): Promise<(Earlier | undefined)[]> {
  const { target, refusals } = publication;
  const names = claimed.map(({ name }) => name);
  const shapes = await findShapes(target, names);
  const relations = shapes.includes(undefined) ? await describeRelations(target, names, sql`NULL`) : shapes;
  const manifests = await readManifests(
    target,
    request.naming.schema,
    names.map(({ name }) => name),
  );
  const inRoot = new Map(root.tables.map((table) => [table.name, table]));
  const mayTrust = claimed.length > MOST_PROBED && !request.repairs;
  return refusals.checkEach(
    target,
    claimed,
    ({ relation }) => displayName(relation),
    async (claim, index) => {
      const [sealed, listed] = [manifests.get(claim.name.name), inRoot.get(claim.name.name)];
      const isTrusted = mayTrust && listed !== undefined && sealed?.runId === listed.runId;
      const place = {
        name: claim.name,
        table: shapes[index],
        sealed,
        exists: relations[index] !== undefined,
        isTrusted,
      };
      return { ...(await inspectTable(publication, claim, place, request)), listed };
    },
  );
}
