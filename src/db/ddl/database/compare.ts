import { isDeepStrictEqual } from 'node:util';
import { printable } from '../../../core/errors.js';
import type { ObjectAddress, SchemaDefinition, SchemaObject } from '../../../core/format/manifest/schema-definition.js';
import { normalizeSql } from './normalize.js';

// How two readings of definitions differ.

export const labelOfObject = ({ kind, name }: SchemaObject): string => printable(`${kind.toLowerCase()} ${name}`);

export const textOfAddress = ({ type, names, args }: ObjectAddress): string => JSON.stringify([type, names, args]);

/** What tells an object from all others, whether pg_dump or the catalog named it. What is on a table has none. */
export function addressOf({ kind, of, shared, address = shared?.address }: SchemaObject): string | undefined {
  if (kind === 'FOREIGN TABLE' && of)
    return textOfAddress({ type: 'foreign table', names: [of.schema, of.name], args: [] });
  return address && textOfAddress(address);
}

/**
 * `exact` is for two readings of one database, and `reloaded` for a restore. Another version words much else in its own
 * way, so `named` asks only that the same objects are there.
 */
export type Strictness = 'exact' | 'reloaded' | 'named';

async function textsByLabel(
  { beforeRows, afterRows }: SchemaDefinition,
  strictness: Strictness,
): Promise<Map<string, string[]>> {
  const texts = new Map<string, string[]>();
  for (const object of [...beforeRows, ...afterRows]) {
    if (strictness === 'named' && object.kind === 'TABLE SETTING') continue;
    const { sql: statement, unchecked = [], settings = {}, comments, access } = object;
    const written = [statement, ...unchecked];
    const statements =
      strictness === 'reloaded' ? await Promise.all(written.map((text) => normalizeSql(text))) : written;
    const label = labelOfObject(object.kind === 'TABLE SETTING' ? { ...object, kind: 'TABLE' } : object);
    const own = strictness === 'named' ? [] : [...statements, ...Object.values(settings), ...comments, ...access];
    texts.set(label, [...(texts.get(label) ?? []), ...own]);
  }
  return texts;
}

export interface Differences {
  added: string[];
  removed: string[];
  changed: string[];
}

export async function compareDefinitions(
  stored: SchemaDefinition,
  found: SchemaDefinition,
  strictness: Strictness,
): Promise<Differences> {
  const [before, after] = [await textsByLabel(stored, strictness), await textsByLabel(found, strictness)];
  const differs = (label: string): boolean =>
    after.has(label) && !isDeepStrictEqual(before.get(label)!.toSorted(), after.get(label)!.toSorted());
  return {
    added: [...after.keys()].filter((label) => !before.has(label)),
    removed: [...before.keys()].filter((label) => !after.has(label)),
    changed: [...before.keys()].filter(differs),
  };
}
