import type { SchemaDefinition, SchemaObject } from '../../../core/format/manifest/schema-definition.js';
import { excludedParts } from '../../../core/format/manifest/settings-schema.js';
import { labelOfObject } from '../../../db/ddl/database/compare.js';
import { displayName, isAmong } from '../../../db/postgres/sql.js';
import type { Restored } from '../database/restore-database.js';
import { DENIED, labelOf, type Omission } from '../engine/omissions.js';

// A scratch database lacks what a managed platform puts in a new one, and the platform's administrator may not make it.

export interface Untried {
  /** Whether an omission says nothing against what is stored. */
  excuses: (omission: Omission) => boolean;
  /** The labels of the objects that cannot be expected to come out as they were stored. */
  labels: Set<string>;
}

export function findUntried({ beforeRows, afterRows }: SchemaDefinition, { omissions, fillings }: Restored): Untried {
  const all = [...beforeRows, ...afterRows];
  const needsOf = ({ needs = [] }: SchemaObject): SchemaObject[] => needs.map((place) => all[place]!);
  const denied = omissions
    .filter(({ sqlState, isWhole }) => sqlState === DENIED && isWhole)
    .map(({ object }) => object);
  const labels = new Set(denied.map(labelOf));
  if (denied.some(({ kind }) => kind === 'EXTENSION'))
    for (const { table, listed } of fillings) if (listed.isOfExtension) labels.add(`table ${displayName(table)}`);
  for (let known = 0; labels.size > known;) {
    known = labels.size;
    for (const object of all)
      if (needsOf(object).some((need) => labels.has(labelOfObject(need)))) labels.add(labelOfObject(object));
  }
  // The rows that these keys point to were excluded on purpose.
  const isPartial = isAmong(
    fillings.flatMap(({ table, manifest }) => (excludedParts(manifest!.settings).length > 0 ? table : [])),
  );
  for (const object of all)
    if (
      object.kind === 'FK CONSTRAINT' &&
      needsOf(object).some(({ kind, of }) => kind === 'CONSTRAINT' && of && isPartial(of))
    )
      labels.add(labelOfObject(object));
  // An entry of the kind ACL is a grant on what the record does not make, such as an extension's table.
  const excuses = ({ object, sqlState = '' }: Omission): boolean =>
    sqlState === DENIED || (object.kind === 'ACL' && /^(42P01|42883)$/.test(sqlState)) || labels.has(labelOf(object));
  return { excuses, labels };
}
