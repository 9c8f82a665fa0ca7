// The settings that a table is stored with. Later releases must keep reading them: only add optional fields.
import { z } from 'zod';
import { count, names } from './fields.js';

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
  /** The seconds that syncs may go without revising the witness sets. */
  reviseFds: z.number().optional(),
  /** Whether a sample of agreement patterns is stored beside the table. */
  nearFds: z.boolean().optional(),
});

export type StoredSettings = z.infer<typeof settingsSchema>;
