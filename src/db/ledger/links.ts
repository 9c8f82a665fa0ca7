// The postgres_fdw link. Foreign tables are written out here, not imported: IMPORT would run the provider's definitions.
import { sql } from 'kysely';
import { createSchemaIfMissing } from '../ddl/plain-table.js';
import { refused } from '../../core/errors.js';
import { findRelation, listColumns } from '../postgres/catalog.js';
import { revokeDefaults } from '../postgres/grants.js';
import { MANIFEST_TABLE, ROW_COLUMN, SEAL_COLUMN } from '../postgres/names.js';
import type { Session } from '../postgres/session.js';
import { compile, displayName, literal, type Sql, tableId } from '../postgres/sql.js';
import { define, withRoleSearchPath } from '../postgres/transaction.js';

/** The foreign server has the name of the local schema. */
export interface Link {
  localSchema: string;
  address: string;
  targetSchema: string;
}

export async function findLink(session: Session, address: string, targetSchema: string): Promise<Link | undefined> {
  const [link] = await session.query(sql<Link>`
    SELECT local_schema AS "localSchema", target_address AS address, target_schema AS "targetSchema" FROM f2._links
    WHERE (target_address, target_schema) = (${address}, ${targetSchema}) AND local_schema IN (SELECT srvname FROM pg_foreign_server)`);
  return link;
}

function optionList(options: Record<string, string>, present: string[]): Sql {
  const dropped = present.filter((name) => !(name in options)).map((name) => sql`DROP ${sql.id(name)}`);
  const given = Object.entries(options).map(
    ([name, value]) => sql`${sql.raw(present.includes(name) ? 'SET' : 'ADD')} ${sql.id(name)} ${literal(value)}`,
  );
  return sql.join([...dropped, ...given]);
}

async function optionNames(session: Session, options: Sql): Promise<string[]> {
  const rows = await session.query(
    sql<{ name: string }>`SELECT option_name AS name FROM pg_options_to_table((${options}))`,
  );
  return rows.map(({ name }) => name);
}

/** Keeps a password out of the statement text, which pg_stat_activity and log_statement = ddl would show. */
async function runPrivately(session: Session, statement: Sql): Promise<void> {
  await session.query(sql`SELECT 1 FROM set_config('f2.statement', ${compile(statement).sql}, true)`);
  await session.execute(`DO $$ BEGIN EXECUTE current_setting('f2.statement');
    EXCEPTION WHEN OTHERS THEN RAISE '%', SQLERRM USING ERRCODE = SQLSTATE; END $$`);
}

export async function saveLink(
  session: Session,
  link: Link,
  server: Record<string, string>,
  login: Record<string, string>,
): Promise<void> {
  const { localSchema, address, targetSchema } = link;
  const name = sql.id(localSchema);
  const { taken, other } = await session.one(sql<{ taken: boolean; other: string | null }>`
    SELECT EXISTS (SELECT FROM pg_foreign_server WHERE srvname = ${localSchema}) AS taken,
           (SELECT target_schema FROM f2._links WHERE local_schema = ${localSchema}) AS other`);
  if (taken && other !== targetSchema) {
    throw refused(
      'ALREADY_EXISTS',
      `The foreign server "${localSchema}" serves something else.`,
      'Choose another name with --schema.',
    );
  }
  if (await createSchemaIfMissing(session, localSchema)) await revokeDefaults(session, 'SCHEMA', name);
  await define(
    session,
    sql`CREATE EXTENSION IF NOT EXISTS postgres_fdw SCHEMA public`,
    sql`CREATE SERVER IF NOT EXISTS ${name} FOREIGN DATA WRAPPER postgres_fdw`,
  );
  const serverOptions = await optionNames(
    session,
    sql`SELECT srvoptions FROM pg_foreign_server WHERE srvname = ${localSchema}`,
  );
  await define(
    session,
    sql`ALTER SERVER ${name} OPTIONS (${optionList({ ...server, updatable: 'false', fetch_size: '5000' }, serverOptions)})`,
    sql`DROP USER MAPPING IF EXISTS FOR CURRENT_USER SERVER ${name}`,
    sql`CREATE USER MAPPING FOR CURRENT_USER SERVER ${name}`,
  );
  await withRoleSearchPath(session, () =>
    runPrivately(session, sql`ALTER USER MAPPING FOR CURRENT_USER SERVER ${name} OPTIONS (${optionList(login, [])})`),
  );
  await session.query(
    sql`DELETE FROM f2._links WHERE local_schema = ${localSchema} OR (target_address, target_schema) = (${address}, ${targetSchema})`,
  );
  await session.query(
    sql`INSERT INTO f2._links (local_schema, target_address, target_schema) VALUES (${localSchema}, ${address}, ${targetSchema})`,
  );
}

/** Changes only what differs, so that grants and views survive. */
async function mirror(session: Session, link: Link, name: string, types: Map<string, string>): Promise<void> {
  const table = { schema: link.localSchema, name };
  const existing = await findRelation(session, table);
  if (existing && existing.kind !== 'f') {
    throw refused(
      'ALREADY_EXISTS',
      `${displayName(table)} is not a foreign table.`,
      'Link into another schema, with --schema.',
    );
  }
  if (!existing) {
    await define(
      session,
      sql`
      CREATE FOREIGN TABLE ${tableId(table)} () SERVER ${sql.id(link.localSchema)}
      OPTIONS (schema_name ${literal(link.targetSchema)}, table_name ${literal(name)})`,
    );
    await revokeDefaults(session, 'TABLE', tableId(table));
  }
  const present = existing ? (await listColumns(session, existing.oid)).map((column) => column.name) : [];
  const changes = [
    ...present.filter((column) => !types.has(column)).map((column) => sql`DROP COLUMN ${sql.id(column)}`),
    ...[...types]
      .filter(([column]) => !present.includes(column))
      .map(([column, type]) => sql`ADD COLUMN ${sql.id(column)} ${sql.raw(type)}`),
  ];
  if (changes.length > 0) await define(session, sql`ALTER FOREIGN TABLE ${tableId(table)} ${sql.join(changes)}`);
}

export function mirrorTable(session: Session, link: Link, name: string, columns: string[]): Promise<void> {
  const cells = columns.map((column) => [column, 'bytea'] as const);
  return mirror(session, link, name, new Map([...cells, [ROW_COLUMN, 'bigint'], [SEAL_COLUMN, 'bytea']]));
}

export function mirrorManifests(session: Session, link: Link): Promise<void> {
  return mirror(
    session,
    link,
    MANIFEST_TABLE,
    new Map([
      ['table_name', 'text'],
      ['run_id', 'uuid'],
    ]),
  );
}

/** Makes the owner's server, rather than the agent, reach the provider. */
export async function probeLink(session: Session, link: Link): Promise<void> {
  await session.query(sql`SELECT 1 FROM ${sql.id(link.localSchema, MANIFEST_TABLE)} LIMIT 1`);
}
