// What the manifest of a table in place holds of its definition. Only add optional fields.
import * as z from 'zod';

const statements = z.array(z.string());
const tables = z.array(z.object({ schema: z.string(), name: z.string() }));

const grant = z.object({
  column: z.string().nullable(),
  grantor: z.string(),
  /** Null is PUBLIC. */
  grantee: z.string().nullable(),
  privilege: z.string(),
  grantable: z.boolean(),
});

/** `relation` is SQL, and with `isRoutine` a function's signature. */
const access = z.object({ relation: z.string(), isRoutine: z.boolean().optional(), grants: z.array(grant) });

/** What holds the place of a part that is set aside, and fails when it is used. */
const standIn = z.object({
  /** It can exist only while none of these is encrypted. */
  needs: tables,
  /** A query that gives a row if it is there. */
  probe: z.string(),
  create: statements,
  drop: statements,
  /** If it is a relation. */
  access: access.optional(),
});

/** An index, a constraint, a view or the like, which comes back when the last table that it needs does. */
export const partSchema = z.object({
  label: z.string(),
  /** The time of the run that set it aside, and its place in that run's order. Together they identify it. */
  setAsideAt: z.string(),
  position: z.int(),
  needs: tables,
  /** Whether it was no part of the tables that the run encrypted. */
  isOutside: z.boolean(),
  /** Of the operators and functions that it uses. */
  schemas: z.array(z.string()),
  /** A query that gives a row if there is nothing to do. */
  unless: z.string().optional(),
  statements,
  /** Whether the first statement adds a constraint that can be NOT VALID. */
  mayNotHold: z.boolean().optional(),
  /** For a materialized view that had rows. */
  refresh: z.string().optional(),
  access: access.optional(),
  standIn: standIn.optional(),
});

export const definitionSchema = z.object({
  beforeRows: statements,
  afterRows: statements,
  access: z.array(access),
  /** Without these, the statements above are the whole definition. */
  parts: z.array(partSchema).optional(),
  /** The tables that its columns' types and expressions need. */
  needs: tables.optional(),
  /** The search path that it was encrypted under, and the schemas of its columns' operators and functions. */
  schemas: z.array(z.string()).optional(),
  /** Of the server that it was read from. */
  version: z.int().optional(),
});

export type Grant = z.infer<typeof grant>;
export type Access = z.infer<typeof access>;
export type StandIn = z.infer<typeof standIn>;
export type Part = z.infer<typeof partSchema>;
export type TableDefinition = z.infer<typeof definitionSchema>;
