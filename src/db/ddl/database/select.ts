import type { SchemaDefinition, SchemaObject } from '../../../core/format/manifest/schema-definition.js';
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

/** In format 2 an object does not say what it is of, and a table's name may be bare. */
export function isTableNamed({ kind, name }: SchemaObject, { schema, name: table }: TableName): boolean {
  return kind === 'TABLE' && [table, displayName({ schema, name: table })].includes(name);
}

/** The objects of the part, with the types, functions and the like that they need. `dropped` are the stored tables that it leaves out. */
export function selectObjects(definition: SchemaDefinition, part: RecordPart, dropped: TableName[]): SchemaDefinition {
  const all = [...definition.beforeRows, ...definition.afterRows];
  const isOwn = (object: SchemaObject): boolean => {
    const { schema, of, shared } = object;
    if (!definition.origin) return !dropped.some((table) => isTableNamed(object, table));
    if (of && part.isExcludedTable(of)) return false;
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
  const usedElsewhere = new Set(all.filter((object) => !own.has(object)).flatMap(needsOf));
  const asSelected = (object: SchemaObject): SchemaObject[] => {
    if (!kept.has(object)) return [];
    const { address } = object;
    return [
      address && (!own.has(object) || usedElsewhere.has(object))
        ? { ...object, shared: { address, isOwn: false } }
        : object,
    ];
  };
  return {
    ...definition,
    beforeRows: definition.beforeRows.flatMap(asSelected),
    afterRows: definition.afterRows.flatMap(asSelected),
  };
}
