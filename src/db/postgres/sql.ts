import {
  type Compilable,
  type CompiledQuery,
  DummyDriver,
  Kysely,
  PostgresAdapter,
  PostgresIntrospector,
  PostgresQueryCompiler,
  type RawBuilder,
  sql,
} from 'kysely';

export type Sql<Row = unknown> = RawBuilder<Row>;

export interface TableName {
  schema: string;
  name: string;
}

/** SQL text, or a query from a typed builder. */
export type Statement<Row = unknown> = Sql<Row> | Compilable<Row>;

/** Builds queries on the given tables. Sessions run them, because Kysely's own streams hang on a lost connection. */
export function queryBuilder<Tables>(): Kysely<Tables> {
  return new Kysely<Tables>({
    dialect: {
      createAdapter: () => new PostgresAdapter(),
      createDriver: () => new DummyDriver(),
      createIntrospector: (db) => new PostgresIntrospector(db),
      createQueryCompiler: () => new PostgresQueryCompiler(),
    },
  });
}

const compiler = queryBuilder<unknown>();

export function compile(query: Statement): CompiledQuery {
  return query.compile(compiler);
}

export function tableId({ schema, name }: TableName): Sql {
  return sql.id(schema, name);
}

export function columnList(names: readonly string[]): Sql {
  return sql.join(names.map((name) => sql.id(name)));
}

/** A string constant for statements that take no parameters, safe whatever `standard_conforming_strings` is. */
export function literal(text: string): Sql {
  return sql.raw(`E'${text.replaceAll('\\', '\\\\').replaceAll("'", "''")}'`);
}

export const bytesLiteral = (bytes: Buffer): Sql => sql`${literal(`\\x${bytes.toString('hex')}`)}::pg_catalog.bytea`;

export function quoteName(name: string): string {
  return `"${name.replaceAll('"', '""')}"`;
}

/** A name as a user would type it. */
export function displayName({ schema, name }: TableName): string {
  return [schema, name].map((part) => (/^[a-z_][a-z0-9_]*$/.test(part) ? part : quoteName(part))).join('.');
}

export const oidList = (oids: Iterable<number>): Sql => sql`${`{${[...oids].join()}}`}::pg_catalog.oid[]`;

/** A query's rows as one JSON array. */
export const rowsAsJson = (query: Sql): Sql => sql`(SELECT coalesce(json_agg(listed), '[]') FROM (${query}) AS listed)`;

/** What follows FROM for some names, as `given (schema, name, place)`. */
export const givenNames = (names: TableName[]): Sql => sql`
  ROWS FROM (pg_catalog.json_to_recordset(${JSON.stringify(names.map(({ schema, name }) => ({ schema, name })))})
    AS (schema pg_catalog.name, name pg_catalog.name)) WITH ORDINALITY AS given (schema, name, place)`;

export function isAmong(tables: TableName[]): (table: TableName) => boolean {
  const names = new Set(tables.map(displayName));
  return (table) => names.has(displayName(table));
}
