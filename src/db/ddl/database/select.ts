import type { SchemaDefinition, SchemaObject } from '../../../core/format/manifest/schema-definition.js';
import { parseTableName } from '../../postgres/names.js';
import { displayName, type TableName } from '../../postgres/sql.js';

// A part of what a record holds.

export interface RecordPart {
  /** Whether the objects that are in no schema are wanted, even if nothing needs them. */
  isWholeDatabase: boolean;
  takesSchema(schema: string): boolean;
  /** Whether a schema or a table is left out on purpose. */
  isExcludedSchema(schema: string): boolean;
  isExcludedTable(table: TableName): boolean;
}

/** Whether the object makes the table or one of its partitions. In format 2 an object does not say what it is of, and a table's name may be bare. */
export function isTableNamed({ kind, name, of }: SchemaObject, table: TableName): boolean {
  if (kind !== 'TABLE') return false;
  return of ? displayName(of) === displayName(table) : [table.name, displayName(table)].includes(name);
}

/** Its name, if it is a sequence that belongs to no column. */
function looseSequenceOf({ kind, shared, address = shared?.address }: SchemaObject): TableName | undefined {
  return kind === 'SEQUENCE' && address ? { schema: address.names[0]!, name: address.names[1]! } : undefined;
}

/** The objects of the part, with the types, functions and the like that they need. `dropped` are the stored tables that it leaves out. */
export function selectObjects(definition: SchemaDefinition, part: RecordPart, dropped: TableName[]): SchemaDefinition {
  const all = [...definition.beforeRows, ...definition.afterRows];
  const isOwn = (object: SchemaObject): boolean => {
    const { schema, of, shared } = object;
    if (!definition.origin) return !dropped.some((table) => isTableNamed(object, table));
    const relation = of ?? looseSequenceOf(object);
    if (relation && part.isExcludedTable(relation)) return false;
    return schema === undefined
      ? part.isWholeDatabase
      : part.takesSchema(schema) || (shared !== undefined && part.isWholeDatabase && !part.isExcludedSchema(schema));
  };
  const needsOf = ({ needs = [] }: SchemaObject): SchemaObject[] => needs.map((place) => all[place]!);
  const own = new Set(all.filter(isOwn));
  const follows = (object: SchemaObject): boolean =>
    /^(CAST|TRANSFORM|EVENT TRIGGER)$/.test(object.kind) && needsOf(object).some((need) => own.has(need));
  const kept = new Set([...own, ...all.filter(follows)]);
  for (const object of kept) {
    // A partition's rows are its root's, wherever it is.
    const isAllowed = ({ kind, schema = '' }: SchemaObject): boolean =>
      !part.isExcludedSchema(schema) || (kind === 'SCHEMA' && object.kind === 'TABLE');
    for (const need of needsOf(object)) if ((need.address ?? need.shared) && isAllowed(need)) kept.add(need);
  }
  return withOnly(definition, kept);
}

/** `needs` go on counting within the whole record. */
function withOnly(definition: SchemaDefinition, kept: Set<SchemaObject>): SchemaDefinition {
  const isKept = (object: SchemaObject): boolean => kept.has(object);
  const views = new Set([...kept].map(({ name }) => name));
  return {
    ...definition,
    beforeRows: definition.beforeRows.filter(isKept),
    afterRows: definition.afterRows.filter(isKept),
    populated: definition.populated.filter((view) => !definition.origin || views.has(view)),
    // A database that is made for a part of the record has its settings all the same.
    ownership: definition.ownership && [
      ...definition.afterRows.filter((object) => object.kind === 'DATABASE' && !isKept(object)),
      ...definition.ownership,
    ],
  };
}

/** Without the data that the definitions themselves carry for these relations: positions, views' rows, and rows of no column. */
export function withoutDataOf(
  definition: SchemaDefinition,
  isExcluded: (table: TableName) => boolean,
): SchemaDefinition {
  const isKept = (id: string): boolean => !isExcluded({ schema: '', ...parseTableName(id) });
  return {
    ...definition,
    beforeRows: definition.beforeRows.filter(({ kind, name }) => kind !== 'ROWS OF' || isKept(name)),
    sequences: definition.sequences.filter(({ name }) => isKept(name)),
    populated: definition.populated.filter(isKept),
  };
}

/** Some tables with what DROP TABLE … CASCADE takes along, other than tables, and with the types and the like that they need. */
export function selectTables(definition: SchemaDefinition, tables: TableName[]): SchemaDefinition {
  const all = [...definition.beforeRows, ...definition.afterRows];
  const needsOf = ({ needs = [] }: SchemaObject): SchemaObject[] => needs.map((place) => all[place]!);
  const relations = new Set(tables.map(displayName));
  const kept = new Set<SchemaObject>();
  for (let known = -1; kept.size > known;) {
    known = kept.size;
    for (const object of all) {
      const { kind, of } = object;
      const isDependent = kind !== 'TABLE' && needsOf(object).some((need) => kept.has(need));
      if (isDependent || (of && relations.has(displayName(of)))) kept.add(object);
      if (isDependent && of && kind.endsWith('VIEW')) relations.add(displayName(of));
    }
  }
  for (const object of kept) for (const need of needsOf(object)) if (need.address ?? need.shared) kept.add(need);
  return { ...withOnly(definition, kept), leftOut: [] };
}
