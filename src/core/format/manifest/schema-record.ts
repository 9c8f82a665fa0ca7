import { randomBytes } from 'node:crypto';
import * as z from 'zod';
import { KEY_BYTES } from '../cipher/run-keys.js';
import { tampered } from '../../errors.js';
import { exclusionsSchema, settingsSchema } from './settings-schema.js';
import type { MasterKey } from './master-key.js';
import { schemaDefinitionSchema } from './schema-definition.js';
import { seal, type SealedManifest, unseal } from './sealing.js';

// What is stored of schemas that are encrypted as a whole. Later releases must keep reading it: only add optional fields.

const recordSchema = z.object({
  runId: z.uuid(),
  createdAt: z.iso.datetime().optional(),
  /** With `schemas`, its `schema` is `*`. */
  source: z.object({ server: z.string().optional(), database: z.string(), schema: z.string() }),
  /** Unless it is of one schema. */
  schemas: z.union([z.literal('all'), z.array(z.string())]).optional(),
  /** What a table that joins them is encrypted with. */
  settings: settingsSchema,
  /** The patterns of --exclude-table and of --exclude-schema. */
  excluded: z.array(z.string()),
  excludedSchemas: z.array(z.string()).optional(),
  exclusions: exclusionsSchema.optional(),
  tables: z.array(
    z.object({
      name: z.string(),
      /** Before format 4, whose root says it: the manifest that was published with the record. */
      runId: z.uuid().optional(),
      createdAt: z.iso.datetime().optional(),
      /** Absent in format 2, where it is of the same name. */
      source: z.object({ schema: z.string(), name: z.string() }).optional(),
      /** Its extension makes it, and these are only the user's rows. */
      isOfExtension: z.boolean().optional(),
    }),
  ),
  /** Absent if the source could not describe them. */
  definition: schemaDefinitionSchema.optional(),
  rotated: z.boolean().optional(),
});

export type SchemaRecord = z.infer<typeof recordSchema>;
export type RecordedTable = SchemaRecord['tables'][number];
export type Schemas = NonNullable<SchemaRecord['schemas']>;

const [OF_ONE, OF_SEVERAL] = ['_f2_schema:', '_f2_schemas:'];

export function onlySchema(schemas: Schemas): string | undefined {
  return schemas !== 'all' && schemas.length === 1 ? schemas[0] : undefined;
}

export function schemasOfRecord({ schemas, source }: SchemaRecord): Schemas {
  return schemas ?? [source.schema];
}

export function sourceOf(record: SchemaRecord, { source, name }: RecordedTable): { schema: string; name: string } {
  return source ?? { schema: record.source.schema, name };
}

export function describeSchemas(schemas: Schemas): string {
  if (schemas === 'all') return 'the whole database';
  return `the ${schemas.length === 1 ? 'schema' : 'schemas'} ${schemas.map((schema) => `"${schema}"`).join(', ')}`;
}

export const covers = (stored: Schemas, asked: Schemas): boolean =>
  stored === 'all' || (asked !== 'all' && asked.every((schema) => stored.includes(schema)));

export const overlaps = (a: Schemas, b: Schemas): boolean =>
  a === 'all' || b === 'all' || a.some((schema) => b.includes(schema));

/** A record is stored among the manifests, under a name that no table can have. */
export function recordName(schemas: Schemas): string {
  const only = onlySchema(schemas);
  return only === undefined
    ? OF_SEVERAL + JSON.stringify(schemas === 'all' ? schemas : schemas.toSorted())
    : OF_ONE + only;
}

export function isRecordName(name: string): boolean {
  return name.startsWith(OF_ONE) || name.startsWith(OF_SEVERAL);
}

/** The schemas that a name says its record is of. Only opening the record proves it. */
export function schemasNamedBy(name: string): Schemas | undefined {
  if (name.startsWith(OF_ONE)) return [name.slice(OF_ONE.length)];
  const list = /^(?:"all"|\["(?:[^"\\]|\\.)*"(?:,"(?:[^"\\]|\\.)*")*\])$/;
  const text = name.slice(OF_SEVERAL.length);
  try {
    return name.startsWith(OF_SEVERAL) && list.test(text) ? (JSON.parse(text) as Schemas) : undefined;
  } catch {
    return undefined;
  }
}

export function sealRecord(record: SchemaRecord, targetSchema: string, key: MasterKey): SealedManifest {
  const place = { schema: targetSchema, name: recordName(schemasOfRecord(record)) };
  return seal({ content: record, dataKey: randomBytes(KEY_BYTES), isDeflated: true }, record, place, key);
}

export function openRecord(
  sealed: SealedManifest,
  targetSchema: string,
  schemas: Schemas,
  key: MasterKey,
): SchemaRecord {
  const label = describeSchemas(schemas);
  if (sealed.format < 2) throw tampered(`The record of ${label} was changed.`);
  return recordSchema.parse(unseal(sealed, { schema: targetSchema, name: recordName(schemas) }, key, label).content);
}
