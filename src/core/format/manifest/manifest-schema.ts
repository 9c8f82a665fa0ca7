// What a manifest holds, in every format. Later releases must keep reading it: only add optional fields.
import * as z from 'zod';
import { definitionSchema } from './definition-schema.js';
import { count, hex, names } from './fields.js';
import { layoutSchema } from './layout-schema.js';
import { settingsSchema } from './settings-schema.js';

const segment = z.object({
  /** It names the segment's pages, and their key. */
  id: z.string(),
  /** The entries that it is padded to, which depends on counts of rows alone. */
  size: count,
  /** The first hash of each page, in 4 bytes. */
  directory: z.base64(),
});

const lookupIndex = z.object({
  column: z.string(),
  /** The kind of its values, which says when two are equal. */
  kind: z.enum([
    'integer',
    'numeric',
    'text',
    'bpchar',
    'enum',
    'uuid',
    'bytea',
    'bool',
    'date',
    'time',
    'timestamp',
    'timestamptz',
  ]),
  /** Oldest first. */
  segments: z.array(segment).optional(),
  /** In format 3, in place of `segments`: the directory of the one segment, which each run wrote anew. */
  directory: z.base64().optional(),
});

export const manifestSchema = z.object({
  ...layoutSchema.shape,
  runId: z.uuid(),
  /** Counts the table's writes. It orders two manifests, as a clock cannot. Absent before format 4. */
  generation: count.optional(),
  /** The run that drew the data key, which deltas keep. Absent until the first delta of format 4. */
  baseRunId: z.uuid().optional(),
  createdAt: z.iso.datetime(),
  source: z.object({ server: z.string().optional(), database: z.string(), schema: z.string(), name: z.string() }),
  /** The stamp of the source's rows. While it stays the same, so do they. */
  stamp: hex.optional(),
  /** What follows the name in CREATE DATABASE, for the source's database. */
  locale: z.string().optional(),
  /** The statements that make its columns' types, where those are not built in. */
  types: z.array(z.string()).optional(),
  /** Whether the source is partitioned or has heirs. */
  hasFamily: z.boolean().optional(),
  target: z.object({ address: z.string(), schema: z.string(), name: z.string() }),
  settings: settingsSchema,
  encoding: z.string(),
  /** The indexes of the columns whose FDs are kept. Column sets count within this list. */
  profiled: z.array(count),
  witnessSets: z.array(hex),
  /** The witness sets serve only the left sides of at most this many columns. */
  maxLhs: count.optional(),
  /** If rows have changed since the witness sets were revised: the time of that revision. It is stated in the clear too. */
  fdsAsOf: z.iso.datetime().optional(),
  /** With `fdsAsOf`: the rows numbered from here on have come since. */
  unrevisedFrom: count.optional(),
  /** The SHA-256 of the sample of agreement patterns that lies beside the table. */
  nearSample: hex.optional(),
  /** If no group is kept: the numbers of each witness set's rows, which `sync` revises. */
  witnessPairs: z.array(z.object({ set: hex, rows: z.array(count) })).optional(),
  rows: z.object({ source: count, added: count, nextNumber: count }),
  /** After a delta: the row numbers that are no longer in use, as a packed `NumberSet`. */
  departed: z.base64().optional(),
  /** The data key is older than the master key, so nothing new may be encrypted under it. */
  rotated: z.boolean().optional(),
  /** It vouches for the rows that a run had stored when it was cut off, and has no witness pairs or indexes. */
  partial: z.boolean().optional(),
  sealSum: hex,
  sourceSum: hex,
  /** A query that groups by it may name the other columns too. */
  primaryKey: names.optional(),
  indexes: z.array(lookupIndex).optional(),
  /** For a table encrypted in place: how to put it back. */
  definition: definitionSchema.optional(),
});

export type Manifest = z.infer<typeof manifestSchema>;
export type LookupIndex = z.infer<typeof lookupIndex>;
export type StoredSegment = z.infer<typeof segment>;
