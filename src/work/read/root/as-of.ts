// Choosing and opening the root of a kept version.
import { invalidOption, printable, refused, tampered } from '../../../core/errors.js';
import { openRoot, type Root } from '../../../core/format/manifest/root.js';
import type { AsOfOptions } from '../../../db/job/options.js';
import type { Session } from '../../../db/postgres/session.js';
import { readKept } from '../../../db/provider/history.js';
import type { StorePlace } from './store-state.js';

/** A version's number, or a time. */
export type AsOf = number | Date;

const TIME = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d)(:\d\d(?:\.\d+)?)?\s*(?:Z|UTC|([+-]\d\d)(?::?(\d\d))?)?)?$/i;

/** A time is ISO 8601, or as psql prints one. With no offset it is UTC, as `versions` lists them. */
export function parseAsOf(given: NonNullable<AsOfOptions['asOf']>, option = '--as-of'): AsOf {
  if (given instanceof Date && !Number.isNaN(given.getTime())) return given;
  const text = String(given).trim();
  if (/^\d{1,12}$/.test(text)) return Number(text);
  const [, day, minute = '00:00', second = '', hours, minutes = '00'] = TIME.exec(text) ?? [];
  const time = new Date(`${day ?? ''}T${minute}${second}${hours ? `${hours}:${minutes}` : 'Z'}`);
  // Date takes the 30th of February for a day in March.
  if (!Number.isNaN(time.getTime()) && new Date(day!).toISOString().startsWith(day!)) return time;
  throw invalidOption(
    printable(`${option} cannot be ${JSON.stringify(text)}.`),
    "Give a version's number, or a time such as 2026-03-01T09:30Z.",
  );
}

/** The kept version that has that number, or that was current at that time. */
export function chooseVersion(latest: Root, asOf: AsOf): Root['earlier'][number] {
  const kept = latest.version === 0 ? [] : [...latest.earlier, latest];
  const chosen = kept.findLast(({ version, at }) =>
    typeof asOf === 'number' ? version === asOf : new Date(at) <= asOf,
  );
  if (chosen) return chosen;
  const asked = typeof asOf === 'number' ? `${asOf}` : `as of ${asOf.toISOString()}`;
  const range = kept[0] ? ` The oldest is ${kept[0].version}, of ${kept[0].at}, and the latest ${latest.version}.` : '';
  throw refused(
    'VERSION_NOT_FOUND',
    `The store keeps no version ${asked}.${range}`,
    'f2-pg versions lists those that it has.',
  );
}

export async function openEarlierRoots(
  session: Session,
  { schema, key }: StorePlace,
  versions: Root['earlier'],
): Promise<Root[]> {
  const kept = await readKept(
    session,
    schema,
    key,
    versions.map(({ runId }) => runId),
  );
  return versions.map(({ version, runId }) => {
    const sealed = kept.get(runId);
    if (sealed) return openRoot(sealed, schema, key);
    throw tampered(
      `The provider lacks version ${version}, which the store keeps.`,
      `forget --before ${version + 1} gives it up.`,
    );
  });
}
