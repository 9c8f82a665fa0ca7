// What is stored of a schema that is encrypted as a whole. Later releases must keep reading it: only add optional fields.
import { randomBytes } from 'node:crypto';
import { KEY_BYTES } from '../cell-cipher/run-keys.js';
import { tampered } from '../errors.js';
import { settingsSchema } from './manifest-schema.js';
import type { MasterKey } from './master-key.js';
import { schemaDefinitionSchema } from './schema-definition.js';
import { seal, type SealedManifest, unseal, FORMAT } from './sealing.js';
import * as z from 'zod';

const recordSchema = z.object({
  runId: z.uuid(),
  source: z.object({ server: z.string().optional(), database: z.string(), schema: z.string() }),
  /** What a table that joins the schema is encrypted with. */
  settings: settingsSchema,
  /** The --exclude-table patterns. */
  excluded: z.array(z.string()),
  /** The versions that were published together. */
  tables: z.array(z.object({ name: z.string(), runId: z.uuid(), createdAt: z.iso.datetime() })),
  /** Absent if the source could not describe them. */
  definition: schemaDefinitionSchema.optional(),
  rotated: z.boolean().optional(),
});

export type SchemaRecord = z.infer<typeof recordSchema>;

const RECORD_PREFIX = '_f2_schema:';

/** A record is stored among the manifests, under a name that no table can have. */
export function recordPlace(targetSchema: string, schema: string): { schema: string; name: string } {
  return { schema: targetSchema, name: RECORD_PREFIX + schema };
}

export function isRecordName(name: string): boolean {
  return name.startsWith(RECORD_PREFIX);
}

export function sealRecord(record: SchemaRecord, targetSchema: string, key: MasterKey): SealedManifest {
  const place = recordPlace(targetSchema, record.source.schema);
  return seal(
    { content: record, dataKey: randomBytes(KEY_BYTES) },
    { format: FORMAT, runId: record.runId },
    place,
    key,
  );
}

export function openRecord(sealed: SealedManifest, targetSchema: string, schema: string, key: MasterKey): SchemaRecord {
  const label = `the schema "${schema}"`;
  if (sealed.format < 2) throw tampered(`The record of ${label} was changed.`);
  return recordSchema.parse(unseal(sealed, recordPlace(targetSchema, schema), key, label).content);
}
