// Finding where a source's ciphertext is: in place, under its usual name, or under another.
import { hasCode, refused } from '../../core/errors.js';
import type { Manifest } from '../../core/format/manifest/manifest-schema.js';
import type { MasterKey } from '../../core/format/manifest/master-key.js';
import {
  describeSchemas,
  onlySchema,
  openRecord,
  recordName,
  type SchemaRecord,
  type Schemas,
  schemasNamedBy,
  sourceOf,
} from '../../core/format/manifest/schema-record.js';
import { findRelation, type Relation } from '../../db/postgres/catalog.js';
import { parseTableName, type SpelledName } from '../../db/postgres/names.js';
import { isDenied } from '../../db/postgres/server-errors.js';
import type { Session } from '../../db/postgres/session.js';
import { displayName, type TableName } from '../../db/postgres/sql.js';
import {
  isExcludedBy,
  isExcludedSchemaBy,
  isInScope,
  isTakenBy,
  type Scope,
  type TableChoice,
} from '../../db/job/table-choice.js';
import { isGuarded } from '../../db/provider/guard.js';
import {
  listEntries,
  listManifestNames,
  listStoringSchemas,
  readManifest,
  storeOf,
} from '../../db/provider/manifest-store.js';
import { findShape, listSealedTables } from '../../db/provider/stored-table.js';
import { findQualified, type Naming, storedName } from '../../db/provider/target-name.js';
import { findManifest } from './open-stored.js';

function isFrom({ source }: Manifest, { schema, name }: SpelledName): boolean {
  return source.name === name && (schema === undefined || source.schema === schema);
}

async function looksStored(session: Session, table: TableName): Promise<boolean> {
  return Boolean((await findShape(session, table)) ?? (await readManifest(session, table)));
}

/** A copy that someone made of a stored table has its columns, but neither of these. */
async function isInPlace(session: Session, table: TableName): Promise<boolean> {
  return (await readManifest(session, table)) !== undefined || isGuarded(session, table);
}

/** A table's manifest, unless it is damaged or under another key: then reading that table will say so. */
export async function peek(session: Session, table: TableName, key: MasterKey): Promise<Manifest | undefined> {
  try {
    return (await findManifest(session, table, await findShape(session, table), key))?.manifest;
  } catch (error) {
    if (hasCode(error, 'TAMPERED', 'KEY_WRONG', 'FORMAT_TOO_NEW')) return undefined;
    throw error;
  }
}

/** Those that the store lists, and those that `isOurs` takes of the others that have our columns. */
async function listStored(
  session: Session,
  schema: string,
  isOurs: (table: TableName) => Promise<boolean>,
): Promise<TableName[]> {
  const names = new Set(await listManifestNames(session, schema));
  for (const name of await listSealedTables(session, schema))
    if (!names.has(name) && (await isOurs({ schema, name }))) names.add(name);
  return [...names].sort().map((name) => ({ schema, name }));
}

/** The tables of a target schema, also those whose manifest is only in their rows. */
function listAtProvider(session: Session, schema: string, key: MasterKey): Promise<TableName[]> {
  return listStored(session, schema, async (table) => (await peek(session, table, key)) !== undefined);
}

/** Resolves a name through the role's search path. The source's schema may exist here too, and be closed to the role. */
export function findOnPath(session: Session, spelled: string): Promise<Relation | undefined> {
  return findRelation(session, parseTableName(spelled)).catch((error: unknown) => {
    if (!isDenied(error)) throw error;
    return undefined;
  });
}

export async function locateTable(
  session: Session,
  table: string,
  onPath: Relation | undefined,
  naming: Naming,
  key: MasterKey,
): Promise<TableName> {
  const spelled = parseTableName(table);
  const usual = storedName(naming, spelled.name);
  const here = naming.isDefault ? onPath : undefined;
  if (here && (await isInPlace(session, here))) return here;
  const schema = spelled.schema ?? onPath?.schema ?? 'public';
  const qualified =
    schema !== 'public' &&
    findQualified(naming, { schema, name: spelled.name }, new Set(await listManifestNames(session, naming.schema)));
  if (qualified) return qualified;
  if (await looksStored(session, usual)) {
    if (naming.as !== undefined || spelled.schema === undefined || spelled.schema === usual.schema) return usual;
    const manifest = await peek(session, usual, key);
    if (!manifest || isFrom(manifest, spelled)) return usual;
  }
  const found: TableName[] = [];
  for (const other of naming.as === undefined ? await listAtProvider(session, usual.schema, key) : []) {
    const manifest = await peek(session, other, key);
    if (manifest && isFrom(manifest, spelled)) found.push(other);
  }
  if (found.length === 1) return found[0]!;
  if (found.length > 1) {
    const problem = `${table} is stored more than once: as ${found.map(displayName).join(', ')}.`;
    throw refused('AMBIGUOUS_TABLE', problem, 'Choose one with --as.');
  }
  if (here && (await findShape(session, here))) return here;
  const problem = `The schema "${usual.schema}" of ${session.address} holds no encrypted table for ${table}.`;
  throw refused('NOT_ENCRYPTED', problem, 'Give the --target, --target-schema and --as that it was encrypted with.');
}

export async function findRecord(
  session: Session,
  targetSchema: string,
  schemas: Schemas,
  key: MasterKey,
): Promise<SchemaRecord | undefined> {
  const sealed = await readManifest(session, { schema: targetSchema, name: recordName(schemas) });
  return sealed && openRecord(sealed, targetSchema, schemas, key);
}

const covers = (stored: Schemas, asked: Schemas): boolean =>
  stored === 'all' || (asked !== 'all' && asked.every((schema) => stored.includes(schema)));

export interface Located {
  tables: TableName[];
  record?: SchemaRecord;
}

export async function listInPlace(session: Session, { schemas }: Scope, naming: Naming): Promise<TableName[]> {
  const tables: TableName[] = [];
  for (const schema of schemas === 'all' ? await listStoringSchemas(session) : schemas) {
    const isOfPlace = schemas !== 'all' || (await isGuarded(session, storeOf(schema)));
    if (schema !== naming.schema && isOfPlace)
      tables.push(...(await listStored(session, schema, (table) => isGuarded(session, table))));
  }
  return tables;
}

/** Those in place, or those that the latest record of the schemas lists, or else those that came from the schemas. */
export async function locateScope(
  session: Session,
  choice: TableChoice,
  scope: Scope,
  naming: Naming,
  key: MasterKey,
): Promise<Located> {
  const isTaken = isTakenBy(choice);
  const only = onlySchema(scope.schemas);
  const inPlace = naming.isDefault ? await listInPlace(session, scope, naming) : [];
  if (inPlace.length > 0 && only !== undefined) return { tables: inPlace.filter(isTaken) };
  const records: SchemaRecord[] = [];
  for (const name of await listEntries(session, naming.schema)) {
    const schemas = schemasNamedBy(name);
    const record =
      schemas && covers(schemas, scope.schemas) && (await findRecord(session, naming.schema, schemas, key));
    const isLeftOut =
      record && scope.schemas !== 'all' && scope.schemas.some(isExcludedSchemaBy(record.excludedSchemas));
    if (record && !isLeftOut) records.push(record);
  }
  const [record] = records.sort((a, b) => (b.createdAt ?? '').localeCompare(a.createdAt ?? ''));
  if (record) {
    const listed = record.tables.filter((table) => isTaken(sourceOf(record, table)));
    return { record, tables: listed.map(({ name }) => storedName(naming, name)) };
  }
  if (inPlace.length > 0) return { tables: inPlace.filter(isTaken) };
  const found: [stored: TableName, source: TableName][] = [];
  for (const table of await listAtProvider(session, naming.schema, key)) {
    const source = only === naming.schema ? undefined : (await peek(session, table, key))?.source;
    if (!source || isInScope(scope)(source.schema))
      found.push([table, source ?? { schema: only ?? table.schema, name: table.name }]);
  }
  const isExcluded = isExcludedBy(choice.excluded);
  if (found.length > 0) return { tables: found.flatMap(([table, source]) => (isExcluded(source) ? [] : table)) };
  const problem = `${session.address} holds no encrypted table of ${describeSchemas(scope.schemas)}.`;
  throw refused('NOT_ENCRYPTED', problem, 'Give the --target and --target-schema that it was encrypted with.');
}
