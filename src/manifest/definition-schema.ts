// What the manifest of a table in place holds of its definition. Only add optional fields.
import { z } from 'zod';

const grant = z.object({
  column: z.string().nullable(),
  grantor: z.string(),
  /** Null is PUBLIC. */
  grantee: z.string().nullable(),
  privilege: z.string(),
  grantable: z.boolean(),
});

export const definitionSchema = z.object({
  beforeRows: z.array(z.string()),
  afterRows: z.array(z.string()),
  access: z.array(z.object({ relation: z.string(), grants: z.array(grant) })),
});

export type Grant = z.infer<typeof grant>;

export type TableDefinition = z.infer<typeof definitionSchema>;
