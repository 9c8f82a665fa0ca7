// The settings that a table is stored with. Later releases must keep reading them: only add optional fields.
import * as z from 'zod';
import { count, names } from './fields.js';

/** The patterns of --exclude-table, --exclude-schema and --exclude-table-data, with what each matched in the last run. */
export const exclusionsSchema = z.object({
  /** The cluster and database in which the OIDs hold. */
  catalog: z.string(),
  rules: z.array(
    z.object({
      flag: z.enum(['table', 'schema', 'table-data']),
      pattern: z.string(),
      matched: z.array(z.object({ oid: count, name: z.string(), isSchema: z.boolean().optional() })),
      /** In a table's settings: it was given for whole schemas, so a later run on those may take it back. */
      ofSchemas: z.boolean().optional(),
    }),
  ),
});

export type Exclusions = z.infer<typeof exclusionsSchema>;
export type ExclusionRule = Exclusions['rules'][number];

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
  /** For a partitioned table, or one that is stored without its rows. */
  exclusions: exclusionsSchema.optional(),
  /** For a view or a condition, whose rows may depend on it. Otherwise it is UTC. */
  timeZone: z.string().optional(),
  /** The columns that were named for an index, and whether those of keys have one too. */
  index: names.optional(),
  indexKeys: z.boolean().optional(),
  /** The seconds that syncs may go without revising the witness sets. */
  reviseFds: z.number().optional(),
  /** Whether a sample of agreement patterns is stored beside the table. */
  nearFds: z.boolean().optional(),
});

export type StoredSettings = z.infer<typeof settingsSchema>;

/** The table itself, or those of its partitions, whose rows were excluded. */
export function excludedParts({ exclusions }: StoredSettings): string[] {
  return [...new Set(exclusions?.rules.flatMap(({ matched }) => matched.map(({ name }) => name)))];
}
