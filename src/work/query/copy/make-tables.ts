import { sql } from 'kysely';
import type { Manifest } from '../../../core/format/manifest/manifest-schema.js';
import type { SchemaDefinition, SchemaObject } from '../../../core/format/manifest/schema-definition.js';
import { asOwnCode, attempt, runAll, untilSettled } from '../../../db/ddl/replay.js';
import type { Job } from '../../../db/job/job.js';
import { type Column, columnsOfTable, describeRelations } from '../../../db/postgres/catalog.js';
import type { Parser } from '../../../db/postgres/parser.js';
import type { Session } from '../../../db/postgres/session.js';
import { columnList, compile, displayName, isAmong, rowsAsJson, type Sql, tableId } from '../../../db/postgres/sql.js';
import { describeTypes } from '../../../db/postgres/type-definitions.js';
import { restoreDefinitions } from '../../restore/definitions-only.js';
import { inheritanceIn } from '../sql/stored-definitions.js';
import { unsupported } from '../sql/sql-text.js';
import type { StoredContents } from './stored-contents.js';
import { dropTablesWithoutRows, keepRowsOutOfLog } from './take-rows.js';

// Makes a store's tables, without rows, in an empty database: from the stored definitions, and from the manifests where
// there are none.

export interface Making {
  job: Job;
  parser: Parser;
  /** In the empty database, in a write transaction. */
  session: Session;
  /** In the owner's database, in a transaction. */
  source: Session;
  contents: StoredContents;
}

export const typeOfColumn = ({ type, collation }: { type: string; collation?: string | null }): Sql =>
  sql.raw(collation ? `${type} COLLATE ${collation}` : type);

/** A table may have been stored with fewer columns than its definition has, or by itself after a change. */
function changesToFit(made: Column[], { source, columns }: Manifest): string[] {
  const changes = made.flatMap(({ name }) =>
    columns.some((column) => column.name === name) ? [] : sql`DROP ${sql.id(name)} CASCADE`,
  );
  for (const column of columns) {
    const [name, there] = [sql.id(column.name), made.find((other) => other.name === column.name)];
    if (!there) changes.push(sql`ADD ${name} ${typeOfColumn(column)}`);
    else if (there.type !== column.type) changes.push(sql`ALTER ${name} TYPE ${typeOfColumn(column)} USING NULL`);
    if (there?.notNull && !column.notNull) changes.push(sql`ALTER ${name} DROP NOT NULL`);
  }
  return changes.map((change) => compile(sql`ALTER TABLE ${tableId(source)} ${change}`).sql);
}

function plainTable({ source, columns, primaryKey, indexes = [], definition }: Manifest): string {
  const parts = columns.map(
    (column) => sql`${sql.id(column.name)} ${typeOfColumn(column)} ${sql.raw(column.notNull ? 'NOT NULL' : '')}`,
  );
  // A table in place brings its own keys and indexes.
  if (primaryKey && !definition?.parts) parts.push(sql`PRIMARY KEY (${columnList(primaryKey)})`);
  const indexed = definition?.parts ? [] : indexes.filter(({ column }) => column !== primaryKey?.[0]);
  const statements = [
    sql`CREATE SCHEMA IF NOT EXISTS ${sql.id(source.schema)}`,
    sql`CREATE TABLE ${tableId(source)} (${sql.join(parts)})`,
    ...indexed.map(({ column }) => sql`CREATE INDEX ON ${tableId(source)} (${sql.id(column)})`),
  ];
  return compile(sql.join(statements, sql`; `)).sql;
}

/** As they were stored, the newest first. What an earlier release did not record is taken from the owner's database. */
async function makeTypes({ session, source }: Making, manifests: Manifest[]): Promise<void> {
  const stored = manifests
    .toSorted((a, b) => b.createdAt.localeCompare(a.createdAt))
    .flatMap(({ types = [] }) => types);
  const unrecorded = manifests.flatMap(({ types, columns }) => (types ? [] : columns));
  const borrowed = unrecorded.length > 0 ? await describeTypes(source, unrecorded) : [];
  for (const statement of new Set([...stored, ...borrowed])) await attempt(session, statement);
}

/** A table in place has its own statements, with its partitions, defaults and comments. They may need what is not stored. */
async function makeAsDefined(session: Session, { definition, source }: Manifest): Promise<boolean> {
  if (!definition?.parts) return false;
  const { beforeRows, afterRows, schemas = [] } = definition;
  const run = (statements: string[]): Promise<unknown> => attempt(session, () => runAll(session, statements));
  return asOwnCode(session, { schemas }, async () => {
    if (await run([compile(sql`CREATE SCHEMA IF NOT EXISTS ${sql.id(source.schema)}`).sql, ...beforeRows]))
      return false;
    for (const statement of afterRows) await run([statement]);
    return true;
  });
}

/** Returns those that are made of their columns alone. */
async function makeMissingTables(making: Making): Promise<Manifest[]> {
  const { job, session, contents } = making;
  const manifests = contents.tables.map(({ manifest }) => manifest);
  const found = await describeRelations<{ columns: Column[] }>(
    session,
    manifests.map((manifest) => manifest.source),
    sql`${rowsAsJson(columnsOfTable(sql`c.oid`))} AS columns`,
  );
  const missing = manifests.filter((_, place) => !found[place]);
  await makeTypes(making, missing);
  const plain: Manifest[] = [];
  for (const manifest of missing) if (!(await makeAsDefined(session, manifest))) plain.push(manifest);
  for (const [manifest, error] of await untilSettled(plain, (table) => attempt(session, plainTable(table))))
    job.warn(`${displayName(manifest.source)} is left out. ${error.problem}`);
  for (const [place, manifest] of manifests.entries()) {
    const changes = found[place] ? changesToFit(found[place].columns, manifest) : [];
    const error = changes.length > 0 && (await attempt(session, changes.join(';\n')));
    if (error)
      throw unsupported(
        `${displayName(manifest.source)} was stored with other columns than its definition has. ${error.problem}`,
        'Run sync on its schema.',
      );
  }
  return plain;
}

/** What was set aside with the tables in place: their indexes, views, functions and so on. */
async function makeParts({ job, parser, session, contents }: Making): Promise<void> {
  const definitions = contents.tables.flatMap(({ manifest }) => manifest.definition ?? []);
  const parts = definitions
    .flatMap((definition) => definition.parts ?? [])
    .sort((a, b) => a.setAsideAt.localeCompare(b.setAsideAt) || a.position - b.position);
  const statements = new Set(parts.flatMap((part) => part.statements));
  const schemas = [...definitions, ...parts].flatMap((holder) => holder.schemas ?? []);
  for (const schema of new Set(parts.length > 0 ? schemas : []))
    await attempt(session, compile(sql`CREATE SCHEMA IF NOT EXISTS ${sql.id(schema)}`).sql);
  if (statements.size > 0)
    await asOwnCode(session, { schemas }, () =>
      untilSettled(statements, (statement) => attempt(session, () => runAll(session, [statement]))),
    );
  // A parent would answer without the rows of an heir that is not stored.
  const isStored = isAmong(contents.tables.map(({ manifest }) => manifest.source));
  for (const { heir, parents } of inheritanceIn(parser, [...statements])) {
    for (const parent of isStored(heir) ? [] : parents) {
      job.warn(`${displayName(parent)} is left out, since its heir ${displayName(heir)} is not stored.`);
      await session.query(sql`DROP TABLE IF EXISTS ${tableId(parent)} CASCADE`);
    }
  }
}

/** Where two records have an object, the newer one's is taken. */
function withoutRepeats(definitions: SchemaDefinition[]): ((object: SchemaObject) => boolean)[] {
  const nameOf = ({ kind, name, schema }: SchemaObject): string => schema ?? `${kind} ${name}`;
  const taken = new Set<string>();
  return definitions.map(({ beforeRows, afterRows }) => {
    const newer = new Set(taken);
    for (const object of [...beforeRows, ...afterRows]) if (object.shared?.isOwn !== false) taken.add(nameOf(object));
    return (object) => !newer.has(nameOf(object)) && object.kind !== 'STATISTICS';
  });
}

/** Returns the manifests of those that had no definition. */
export async function makeTables(making: Making): Promise<Manifest[]> {
  const { job, session, contents } = making;
  const { definitions } = contents;
  const filters = withoutRepeats(definitions);
  // A table cannot be made unlogged once a logged one refers to it.
  const beforeRows = (): Promise<void> => keepRowsOutOfLog(session);
  for (const [place, definition] of [...definitions.entries()].reverse())
    await restoreDefinitions(job, session, definition, filters[place], { beforeRows, withOwners: true });
  const plain = await makeMissingTables(making);
  await dropTablesWithoutRows(
    session,
    contents.tables.map(({ manifest }) => manifest.source),
  );
  await keepRowsOutOfLog(session);
  await makeParts(making);
  return plain;
}
