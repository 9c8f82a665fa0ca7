// What a schema's record holds of its definitions. Later releases must keep reading it: only add optional fields.
import * as z from 'zod';

const texts = z.array(z.string());

/** As pg_get_object_address takes it. */
const address = z.object({ type: z.string(), names: texts, args: texts });

const schemaObject = z.object({
  /** In pg_dump's words: TABLE, FK CONSTRAINT and so on. */
  kind: z.string(),
  name: z.string(),
  sql: z.string(),
  /** Its tablespace and access method, unless they are the usual ones. */
  settings: z.record(z.string(), z.string()).optional(),
  /** A domain's constraints that are NOT VALID, and so must wait for the rows. */
  unchecked: texts.optional(),
  comments: texts,
  /** The statements that give it its owner and its privileges. */
  access: texts,
  /**
   * For what the restore of another schema may have made already. `sql` is how the catalog described it, and
   * `isOwn` says that it lies in this schema.
   */
  shared: z.object({ address, sql: z.string().optional(), isOwn: z.boolean() }).optional(),
});

const sequence = z.object({
  /** In SQL. */
  name: z.string(),
  /** Absent if the role could not read it. */
  position: z.object({ value: z.string(), called: z.boolean() }).optional(),
});

export const schemaDefinitionSchema = z.object({
  beforeRows: z.array(schemaObject),
  afterRows: z.array(schemaObject),
  sequences: z.array(sequence),
  /** The materialized views that held rows, in SQL, each after those that it reads. */
  populated: texts,
  /** The schemas in which the source looked for a name that was not qualified. */
  searchPath: texts,
  /** What the objects need and the record does not hold, such as the tables of other schemas. */
  neighbours: texts,
  /** Those of the neighbours without which a table cannot be made. */
  required: texts,
  /** What only pg_dump could have described. */
  leftOut: texts,
});

export type SchemaDefinition = z.infer<typeof schemaDefinitionSchema>;
export type SchemaObject = z.infer<typeof schemaObject>;
export type ObjectAddress = z.infer<typeof address>;
export type SequencePosition = z.infer<typeof sequence>;
