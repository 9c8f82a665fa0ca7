import type { SchemaDefinition, SchemaObject } from '../../../core/format/manifest/schema-definition.js';
import { excludedParts } from '../../../core/format/manifest/settings-schema.js';
import { labelOfObject } from '../../../db/ddl/database/compare.js';
import { displayName, isAmong } from '../../../db/postgres/sql.js';
import type { Restored } from '../database/restore-database.js';
import { DENIED, labelOf, NO_SUCH_OBJECT, type Omission } from '../engine/omissions.js';

// A scratch database lacks what a managed platform puts in a new one, and the platform's administrator may not make it.
// Its server may lack the source's roles, which a rehearsal must not leave behind.

export interface Untried {
  /** Whether an omission says nothing against what is stored. */
  excuses: (omission: Omission) => boolean;
  /** The labels of the objects that cannot be expected to come out as they were stored. */
  labels: Set<string>;
}

/** SET ROLE has a code of its own for a missing role. */
const NO_SUCH_ROLE = /^(42704|22023)$/;
/** The catalog does not say what these need. An ACL is a grant on what the record does not make, such as an extension's table. */
const NEEDS_UNKNOWN = /^(ACL|USER MAPPING)$/;

export function findUntried({ beforeRows, afterRows }: SchemaDefinition, restored: Restored): Untried {
  const { omissions, fillings, missingRoles } = restored;
  const all = [...beforeRows, ...afterRows];
  const needsOf = ({ needs = [] }: SchemaObject): SchemaObject[] => needs.map((place) => all[place]!);
  const isForbidden = ({ sqlState = '', statements }: Omission): boolean =>
    sqlState === DENIED ||
    (NO_SUCH_ROLE.test(sqlState) && missingRoles.some((role) => statements.some((text) => text.includes(role))));
  const forbidden = omissions.filter(isForbidden);
  const unmade = forbidden.flatMap(({ object, isWhole }) => (isWhole ? object : []));
  const labels = new Set(unmade.map(labelOf));
  if (unmade.some(({ kind }) => kind === 'EXTENSION')) {
    for (const { table, listed } of fillings) if (listed.isOfExtension) labels.add(`table ${displayName(table)}`);
    for (const object of all) if (object.kind === 'ACL') labels.add(labelOfObject(object));
  }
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
  // A serial column's sequence can have no other owner than its table's.
  const lacksOwner = isAmong(forbidden.flatMap(({ object: { kind, of } }) => (kind === 'TABLE' && of ? of : [])));
  const excuses = (omission: Omission): boolean => {
    const { object, isWhole, sqlState = '' } = omission;
    return (
      isForbidden(omission) ||
      labels.has(labelOf(object)) ||
      (NEEDS_UNKNOWN.test(object.kind) && NO_SUCH_OBJECT.test(sqlState)) ||
      (object.kind === 'SEQUENCE' && !isWhole && object.of !== undefined && lacksOwner(object.of))
    );
  };
  return { excuses, labels };
}
