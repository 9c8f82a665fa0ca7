// Stand-ins, and what becomes of an object that cannot be put back.
import { sql } from 'kysely';
import { aboutSubject } from '../../core/errors.js';
import type { Part, StandIn } from '../../core/format/manifest/definition-schema.js';
import { isRejection, runAll } from '../../db/ddl/replay.js';
import { restoreAccess } from '../../db/postgres/grants.js';
import type { Session } from '../../db/postgres/session.js';
import { labelOf, NO_SUCH_OBJECT } from '../restore/engine/omissions.js';
import type { Restoration } from '../restore/engine/restoration.js';
import type { StoredObjects } from './stored-objects.js';

/** Rows break the constraint, or it is a domain's that is used within an array and so cannot be checked. */
export const MAY_BE_NOT_VALID = /^(23|0A000)/;

export async function holds(session: Session, query: string): Promise<boolean> {
  return (await session.query(sql.raw(query))).length > 0;
}

/** Names the part in a refusal by the server. */
export function about(label: string): (error: unknown) => never {
  return (error) => {
    throw isRejection(error) ? aboutSubject(label, error) : error;
  };
}

/** Throws for the first table that could not be made. */
export function checkTablesMade({ builder }: Restoration, { parts }: StoredObjects): void {
  for (const [object, error] of builder.failing) if (!parts.has(object)) about(labelOf(object))(error);
}

/**
 * Neither another object's loss nor rows that were written meanwhile are a reason to keep a table encrypted. Returns the
 * parts that failed for those, with why, and throws for any other.
 */
export function listUnmade({ builder }: Restoration, { parts }: StoredObjects): [Part, string][] {
  return [...builder.failing].map(([object, error]) => {
    const part = parts.get(object);
    if (part?.isOutside && NO_SUCH_OBJECT.test(error.sqlState ?? '')) return [part, error.problem];
    // Before version 18, a partitioned table's foreign key cannot be NOT VALID.
    if (part?.mayNotHold && error.sqlState?.startsWith('23'))
      return [
        part,
        'Rows now break it, and here only partitions, which have it, can have it NOT VALID. Mend the rows.',
      ];
    return about(labelOf(object))(error);
  });
}

/** Use these within `asOwnCode`. */
export async function placeStandIn(session: Session, { probe, create, access }: StandIn): Promise<void> {
  if (!(await holds(session, probe))) await runAll(session, create);
  await restoreAccess(session, access ? [access] : []);
}

export async function dropStandIn(session: Session, { probe, drop }: StandIn): Promise<boolean> {
  const isThere = await holds(session, probe);
  if (isThere) await runAll(session, drop);
  return isThere;
}
