// What a schema's record holds of its definitions. Later releases must keep reading it: only add optional fields.
import * as z from 'zod';

const texts = z.array(z.string());

/** As pg_get_object_address takes it. */
const address = z.object({ type: z.string(), names: texts, args: texts });

const tableName = z.object({ schema: z.string(), name: z.string() });

/** All but `name` are SQL. `sql` is the whole definition, as it stands in its statement. */
const column = z.object({
  name: z.string(),
  sql: z.string(),
  type: z.string(),
  collation: z.string().nullable(),
  generation: z.string().nullable(),
});

const schemaObject = z.object({
  /** In pg_dump's words: TABLE, FK CONSTRAINT and so on. */
  kind: z.string(),
  name: z.string(),
  sql: z.string(),
  /** The schema that it goes with, unless it is the whole database's. */
  schema: z.string().optional(),
  /** The table or view that it is, or is a part of. A partition is a part of its root. */
  of: tableName.optional(),
  /** The places of the objects that it needs, in `beforeRows` and `afterRows` taken as one list. */
  needs: z.array(z.int()).optional(),
  /** The columns that its statement defines. */
  columns: z.array(column).optional(),
  /** For what can be taken along with another schema that needs it. */
  address: address.optional(),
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

/** It has no password. `options`, `privileges` and `settings` are SQL. */
const role = z.object({
  name: z.string(),
  /** What any role that may create roles can give. */
  options: z.string(),
  /** SUPERUSER and its like. */
  privileges: texts,
  settings: texts,
  /** `inherit` and `set` are null before PostgreSQL 16. */
  memberOf: z.array(
    z.object({ role: z.string(), admin: z.boolean(), inherit: z.boolean().nullable(), set: z.boolean().nullable() }),
  ),
  comment: z.string().nullable(),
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
  /** The server and the database that they were read from. Absent in format 2, whose objects are worded otherwise. */
  origin: z
    .object({
      version: z.int(),
      withPgDump: z.boolean(),
      /** What follows the name in CREATE DATABASE. */
      locale: z.string(),
      /** Those that decide what the users' expressions give. */
      settings: z.record(z.string(), z.string()),
    })
    .optional(),
  /** Absent before format 4, like `ownership`. */
  roles: z.array(role).optional(),
  /** For a restore that creates the database: its owner, grants and connection limit, and its settings unless `afterRows` has them. */
  ownership: z.array(schemaObject).optional(),
  inheritance: z.array(z.object({ heir: tableName, parents: z.array(tableName) })).optional(),
  /** `condition` is SQL, and null if only the table's own server can evaluate it. `columns` are there if their order is not the root's. */
  partitions: z
    .array(
      z.object({
        partition: tableName,
        root: tableName,
        condition: z.string().nullable(),
        columns: z.array(z.string()).nullish(),
      }),
    )
    .optional(),
});

export type SchemaDefinition = z.infer<typeof schemaDefinitionSchema>;
export type SchemaObject = z.infer<typeof schemaObject>;
export type ColumnDefinition = z.infer<typeof column>;
export type ObjectAddress = z.infer<typeof address>;
export type StoredRole = z.infer<typeof role>;
export type SequencePosition = z.infer<typeof sequence>;
