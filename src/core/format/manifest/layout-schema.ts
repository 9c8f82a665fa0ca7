// What a manifest says of its table's columns and rows. Later releases must keep reading it: only add optional fields.
import * as z from 'zod';
import { count, hex } from './fields.js';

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
  /** It has no cell, and goes on in that of the column before it. The padding of a cell's first column is the cell's. */
  packed: z.boolean().optional(),
  /** For a constant column: its one nonce, and the SHA-256 of its value. */
  constant: z
    .object({
      nonce: hex,
      value: hex,
      /** Rows from this number on encrypt the cell as any other: the column stopped being constant, and its FDs are yet to be revised. */
      until: count.optional(),
    })
    .optional(),
});

export const layoutSchema = z.object({
  /** The format that brought this layout of rows, which format 4 keeps. Absent for that of formats 1 and 2. */
  format: z.literal(3).optional(),
  columns: z.array(column).min(1),
  /** The bytes that the rest of a row's long values share. */
  tailWidth: count.optional(),
});

export type StoredLayout = z.infer<typeof layoutSchema>;
export type StoredColumn = z.infer<typeof column>;
export type SequenceFacts = z.infer<typeof sequence>;

/** The layout in which rows are written. */
export const ROW_FORMAT = 3;
