// What a manifest holds, in every format. Later releases must keep reading it: only add optional fields.
import * as z from 'zod';
import { definitionSchema } from './definition-schema.js';

const count = z.int().nonnegative();
const hex = z.string().regex(/^[0-9a-f]+$/);
const names = z.array(z.string());

const sequence = z.object({
  kind: z.enum(['always', 'default', 'serial']),
  /** INCREMENT BY, MINVALUE and so on, in SQL. */
  options: z.string(),
  ascending: z.boolean(),
  /** Absent if the role could not read the sequence. */
  position: z.object({ value: z.string(), called: z.boolean() }).optional(),
});

const column = z.object({
  name: z.string(),
  /** In SQL, as is the collation. */
  type: z.string(),
  collation: z.string().optional(),
  notNull: z.boolean(),
  generated: z.boolean(),
  sequence: sequence.optional(),
  padding: z.array(z.object({ width: count, cells: count })).min(1),
  /** What does not fit its cell goes on in the row's tail. */
  tailed: z.boolean().optional(),
  /** For a constant column: its one nonce, and the SHA-256 of its value. */
  constant: z.object({ nonce: hex, value: hex }).optional(),
});

export const settingsSchema = z.object({
  alpha: z.number(),
  split: z.union([count, z.literal('all')]),
  maxOverhead: z.union([z.number(), z.literal('none')]),
  padding: z.enum(['auto', 'full']),
  columns: names.optional(),
  exclude: names.optional(),
  where: z.string().optional(),
  fdColumns: names.optional(),
  maxLhs: z.union([count, z.enum(['auto', 'none'])]).optional(),
  /** Without the rows of tables that inherit from this one. */
  only: z.boolean().optional(),
  /** For a view or a condition, whose rows may depend on it. Otherwise it is UTC. */
  timeZone: z.string().optional(),
  /** The columns that were named for an index, and whether those of keys have one too. */
  index: names.optional(),
  indexKeys: z.boolean().optional(),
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
  /** The first hash of each page, in 4 bytes. */
  directory: z.base64(),
});

export const manifestSchema = z.object({
  /** Absent in formats 1 and 2, whose rows are alike. */
  format: z.literal(3).optional(),
  runId: z.uuid(),
  createdAt: z.iso.datetime(),
  source: z.object({ server: z.string().optional(), database: z.string(), schema: z.string(), name: z.string() }),
  /** The source's counts of writes. While they stay the same, `sync` expects no change. */
  sourceActivity: z.string().optional(),
  target: z.object({ address: z.string(), schema: z.string(), name: z.string() }),
  settings: settingsSchema,
  encoding: z.string(),
  columns: z.array(column).min(1),
  /** The bytes that the rest of a row's long values share. */
  tailWidth: count.optional(),
  /** The indexes of the columns whose FDs are kept. Column sets count within this list. */
  profiled: z.array(count),
  witnessSets: z.array(hex),
  /** The witness sets serve only the left sides of at most this many columns. */
  maxLhs: count.optional(),
  /** If no group is kept: the numbers of each witness set's rows, which `sync` revises. */
  witnessPairs: z.array(z.object({ set: hex, rows: z.array(count) })).optional(),
  rows: z.object({ source: count, added: count, nextNumber: count }),
  /** After a delta: the row numbers that are no longer in use, as a packed `NumberSet`. */
  departed: z.base64().optional(),
  /** The data key is older than the master key, so nothing new may be encrypted under it. */
  rotated: z.boolean().optional(),
  sealSum: hex,
  sourceSum: hex,
  /** A query that groups by it may name the other columns too. */
  primaryKey: names.optional(),
  indexes: z.array(lookupIndex).optional(),
  /** For a table encrypted in place: how to put it back. */
  definition: definitionSchema.optional(),
});

export type Manifest = z.infer<typeof manifestSchema>;
export type StoredColumn = Manifest['columns'][number];
/** How a table's rows are laid out. */
export type StoredLayout = Pick<Manifest, 'format' | 'columns' | 'tailWidth'>;
export type StoredSettings = Manifest['settings'];
export type LookupIndex = z.infer<typeof lookupIndex>;
export type SequenceFacts = z.infer<typeof sequence>;
