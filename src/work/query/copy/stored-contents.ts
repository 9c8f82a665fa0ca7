import { createHash } from 'node:crypto';
import { hasCode } from '../../../core/errors.js';
import type { Manifest } from '../../../core/format/manifest/manifest-schema.js';
import type { SchemaDefinition } from '../../../core/format/manifest/schema-definition.js';
import { type SchemaRecord, sourceOf } from '../../../core/format/manifest/schema-record.js';
import { isLargeObjects } from '../../../db/postgres/names.js';
import { displayName, isAmong, type TableName } from '../../../db/postgres/sql.js';
import type { StoreView } from '../../read/store-view.js';

export interface StoredTable {
  place: TableName;
  manifest: Manifest;
}

/** What one version of a store holds, but for the rows. */
export interface StoredContents {
  tables: (StoredTable & { isOfExtension: boolean })[];
  /** The newest first. */
  definitions: SchemaDefinition[];
  /** What follows the name in the source's CREATE DATABASE, if it is known. */
  locale?: string;
}

export const definitionsOf = (records: SchemaRecord[]): SchemaDefinition[] =>
  records.flatMap(({ definition }) => definition ?? []);

export function localeOf(definitions: SchemaDefinition[], tables: StoredTable[]): string | undefined {
  const ofRecords = definitions.map(({ origin }) => origin?.locale);
  return [...ofRecords, ...tables.map(({ manifest }) => manifest.locale)].find((locale) => locale !== undefined);
}

/** A source that is stored more than once is left out, unless one is where its name says. */
export async function readContents(store: StoreView, warn: (message: string) => void): Promise<StoredContents> {
  const records = await store.records();
  const isOfExtension = isAmong(
    records.flatMap((record) => record.tables.flatMap((table) => (table.isOfExtension ? sourceOf(record, table) : []))),
  );
  const tables: StoredContents['tables'] = [];
  for (const [name, places] of placesBySource(store)) {
    if (places.length > 1) warn(`${name} is stored more than once, and is left out.`);
    else {
      const { manifest } = await store.open(places[0]!);
      if (!isLargeObjects(manifest.source))
        tables.push({ place: places[0]!, manifest, isOfExtension: isOfExtension(manifest.source) });
    }
  }
  for (const table of store.tables.filter(({ source }) => !source)) {
    // Opening it says what is wrong. Among tables of this key, it may be another owner's.
    await store.open(table).catch((error: unknown) => {
      if (tables.length === 0 || !hasCode(error, 'KEY_WRONG', 'TAMPERED', 'FORMAT_TOO_NEW')) throw error;
      warn(`${displayName(table)} is left out. ${error.problem}`);
    });
  }
  const definitions = definitionsOf(records);
  return { tables, definitions, locale: localeOf(definitions, tables) };
}

/** By the source's name. A table in place, or under its own name, hides the source's other copies. */
export function placesBySource({ tables }: StoreView): Map<string, TableName[]> {
  const found = new Map<string, { usual?: TableName; others: TableName[] }>();
  for (const { schema, name, source } of tables) {
    if (!source) continue;
    const places = found.get(displayName(source)) ?? { others: [] };
    found.set(displayName(source), places);
    if (name === source.name || name === `${source.schema}.${source.name}`) places.usual ??= { schema, name };
    else places.others.push({ schema, name });
  }
  return new Map([...found].map(([source, { usual, others }]) => [source, usual ? [usual] : others]));
}

/** Two versions with the same shape differ only in their rows, so one copy of the definitions serves both. */
export function shapeOf({ tables, definitions, locale }: StoredContents): string {
  const shapes = tables.map(({ place, isOfExtension, manifest }) => {
    const { source, columns, primaryKey, definition, indexes, settings, runId, hasFamily } = manifest;
    const types = columns.map(({ name, type, collation, notNull }) => [name, type, collation, notNull]);
    const indexed = indexes?.map(({ column }) => column);
    const family = [settings.only, hasFamily];
    return [place, source, types, manifest.types, primaryKey, indexed, definition, family, isOfExtension && runId];
  });
  const objects = definitions.map(({ beforeRows, afterRows, origin }) => [beforeRows, afterRows, origin]);
  return createHash('sha256')
    .update(JSON.stringify([shapes, objects, locale]))
    .digest('hex');
}
