// Finding where a source's ciphertext is: in place, under its usual name, or under another.
import { outdated, refused } from '../../core/errors.js';
import type { MasterKey } from '../../core/format/manifest/master-key.js';
import { currentTables, type Root, type RootRecord } from '../../core/format/manifest/root.js';
import {
  covers,
  describeSchemas,
  onlySchema,
  openRecord,
  recordName,
  type SchemaRecord,
  type Schemas,
  schemasNamedBy,
  sourceOf,
} from '../../core/format/manifest/schema-record.js';
import { listSome } from '../../core/limits.js';
import {
  isExcludedBy,
  isExcludedSchemaBy,
  isInScope,
  isTakenBy,
  type Scope,
  type TableChoice,
} from '../../db/job/table-choice.js';
import { findRelation, type Relation } from '../../db/postgres/catalog.js';
import { parseTableName, RESERVED_PREFIX, type SpelledName } from '../../db/postgres/names.js';
import { isDenied } from '../../db/postgres/server-errors.js';
import type { Session } from '../../db/postgres/session.js';
import { displayName, isAmong, type TableName } from '../../db/postgres/sql.js';
import { isGuarded } from '../../db/provider/guard.js';
import {
  listEntries,
  listManifestNames,
  listStoringSchemas,
  readManifest,
  readManifests,
  storeOf,
} from '../../db/provider/manifest-store.js';
import { findShape, listSealedTables } from '../../db/provider/stored-table.js';
import { findQualified, type Naming, storedName } from '../../db/provider/target-name.js';

/** A stored table, and the name of its source. */
export interface ListedTable extends TableName {
  /** Absent if its manifest does not open under the key, or the root does not list it. Opening it then says why. */
  source?: TableName;
  /** For a table in place, which no root covers: the run that wrote it, unauthenticated. */
  inPlaceRunId?: string;
}

/** The part of a `StoreView` that finding tables needs. */
export interface Contents {
  session: Session;
  request: { naming: Naming; key: MasterKey };
  root: Root;
  isSurveyed: boolean;
  isEarlier: boolean;
  record(listed: RootRecord): Promise<SchemaRecord>;
}

function isFrom(source: TableName, { schema, name }: SpelledName): boolean {
  return source.name === name && (schema === undefined || source.schema === schema);
}

async function looksStored(session: Session, table: TableName): Promise<boolean> {
  return Boolean((await findShape(session, table)) ?? (await readManifest(session, table)));
}

/** A copy that someone made of a stored table has its columns, but neither of these. */
async function isInPlace(session: Session, table: TableName): Promise<boolean> {
  return (await readManifest(session, table)) !== undefined || isGuarded(session, table);
}

/** Resolves a name through the role's search path. The source's schema may exist here too, and be closed to the role. */
export function findOnPath(session: Session, spelled: string): Promise<Relation | undefined> {
  return findRelation(session, parseTableName(spelled)).catch((error: unknown) => {
    if (!isDenied(error)) throw error;
    return undefined;
  });
}

/** By its name it finds a table whose source has left, too. */
export async function locateTable(contents: Contents, table: string, onPath: Relation | undefined): Promise<TableName> {
  const { session, root, isEarlier } = contents;
  const { naming } = contents.request;
  const spelled = parseTableName(table);
  const usual = storedName(naming, spelled.name);
  const here = naming.isDefault && !isEarlier ? onPath : undefined;
  if (here && (await isInPlace(session, here))) return here;

  const listed = new Map(root.tables.flatMap((each) => (each.state === 'lost' ? [] : [[each.name, each] as const])));
  const schema = spelled.schema ?? onPath?.schema ?? 'public';
  const mayBeUnlisted = schema !== 'public' && !isEarlier;
  const names = new Set([...listed.keys(), ...(mayBeUnlisted ? await listManifestNames(session, naming.schema) : [])]);
  const qualified = findQualified(naming, { schema, name: spelled.name }, names);
  if (qualified) return qualified;

  const source = listed.get(usual.name)?.source;
  const isNamedAsStored = naming.as !== undefined || spelled.schema === undefined || spelled.schema === usual.schema;
  if (source ? isNamedAsStored || isFrom(source, spelled) : !isEarlier && (await looksStored(session, usual)))
    return usual;

  const others = naming.as === undefined ? [...listed.values()].filter((other) => isFrom(other.source, spelled)) : [];
  const found = others.map(({ name }) => ({ schema: usual.schema, name }));
  if (found.length === 1) return found[0]!;
  if (found.length > 1) {
    const problem = `${table} is stored more than once: as ${found.map(displayName).join(', ')}.`;
    throw refused('AMBIGUOUS_TABLE', problem, 'Choose one with --as.');
  }
  if (here && (await findShape(session, here))) return here;
  const when = isEarlier ? ` in version ${root.version}` : '';
  const problem = `The schema "${usual.schema}" of ${session.address} holds no encrypted table for ${table}${when}.`;
  throw refused('NOT_ENCRYPTED', problem, 'Give the --target, --target-schema and --as that it was encrypted with.');
}

/** Whatever the provider has under a record's name. No root vouches for it. */
export async function findRecord(
  session: Session,
  targetSchema: string,
  schemas: Schemas,
  key: MasterKey,
): Promise<SchemaRecord | undefined> {
  const sealed = await readManifest(session, { schema: targetSchema, name: recordName(schemas) });
  return sealed && openRecord(sealed, targetSchema, schemas, key);
}

export async function listInPlace(session: Session, { schemas }: Scope, naming: Naming): Promise<TableName[]> {
  const tables: TableName[] = [];
  for (const schema of schemas === 'all' ? await listStoringSchemas(session) : schemas) {
    if (schema === naming.schema || (schemas === 'all' && !(await isGuarded(session, storeOf(schema))))) continue;
    const names = new Set(await listManifestNames(session, schema));
    for (const name of await listSealedTables(session, schema))
      if (!names.has(name) && !name.startsWith(RESERVED_PREFIX) && (await isGuarded(session, { schema, name })))
        names.add(name);
    tables.push(...[...names].sort().map((name) => ({ schema, name })));
  }
  return tables;
}

/** The root's current tables. With `withUnlisted`, also the manifests that it knows nothing of. */
async function listInStore(
  { session, root, request, isEarlier }: Contents,
  withUnlisted: boolean,
): Promise<ListedTable[]> {
  const { schema } = request.naming;
  const known = new Set(root.tables.map(({ name }) => name));
  const unlisted = withUnlisted && !isEarlier ? await listManifestNames(session, schema) : [];
  return [
    ...currentTables(root).map(({ name, source }) => ({
      schema,
      name,
      source: { schema: source.schema, name: source.name },
    })),
    ...unlisted.flatMap((name) => (known.has(name) ? [] : { schema, name })),
  ];
}

/** All that a query may read. */
export async function listReadable(contents: Contents): Promise<ListedTable[]> {
  const { session, request, isEarlier, root } = contents;
  // An earlier version has no table in place. Unlisted, its ciphertext would be read as a live table's rows.
  const wasCopied = isAmong(isEarlier ? currentTables(root).map(({ source }) => source) : []);
  const all = request.naming.isDefault ? await listInPlace(session, { schemas: 'all' }, request.naming) : [];
  const inPlace = all.filter((table) => !wasCopied(table));
  const listed: ListedTable[] = [];
  for (const schema of new Set(inPlace.map((table) => table.schema))) {
    const own = inPlace.filter((table) => table.schema === schema);
    const manifests = await readManifests(
      session,
      schema,
      own.map(({ name }) => name),
    );
    listed.push(
      ...own.map((table) => ({ ...table, source: table, inPlaceRunId: manifests.get(table.name)?.runId ?? '' })),
    );
  }
  return [...listed, ...(await listInStore(contents, true))];
}

/** The latest record that has all the schemas. */
async function recordOfScope(contents: Contents, scope: Scope): Promise<RootRecord | undefined> {
  const { session, root, request } = contents;
  const { schemas } = scope;
  const isCovering = (name: string): boolean => covers(schemasNamedBy(name) ?? [], schemas);
  const listed = root.records.findLast(
    ({ name, choice }) =>
      isCovering(name) && (schemas === 'all' || !schemas.some(isExcludedSchemaBy(choice.excludedSchemas))),
  );
  // A survey passes by a record that does not open. This gives the reason.
  for (const name of !listed && contents.isSurveyed ? await listEntries(session, request.naming.schema) : [])
    if (isCovering(name)) await findRecord(session, request.naming.schema, schemasNamedBy(name)!, request.key);

  const stale = listed?.outdatedIn?.filter(isInScope(scope)) ?? [];
  if (stale.length === 0) return listed;
  throw outdated(
    `The stored definitions of ${describeSchemas(schemasNamedBy(listed!.name)!)} are older than those stored since for ${listSome(stale)}.`,
    'Sync it as a whole again. Or take those schemas with --schema, and the rest with --exclude-schema.',
  );
}

export interface Located {
  tables: TableName[];
  record?: SchemaRecord;
  listed?: RootRecord;
}

/** Those in place, or those that the latest record of the schemas lists, or else those that came from the schemas. */
export async function locateScope(contents: Contents, choice: TableChoice, scope: Scope): Promise<Located> {
  const { session, isEarlier } = contents;
  const { naming } = contents.request;
  const isTaken = isTakenBy(choice);
  const only = onlySchema(scope.schemas);
  const inPlace = naming.isDefault && !isEarlier ? await listInPlace(session, scope, naming) : [];
  if (inPlace.length > 0 && only !== undefined) return { tables: inPlace.filter(isTaken) };

  const listed = await recordOfScope(contents, scope);
  if (listed) {
    const record = await contents.record(listed);
    const taken = record.tables.filter((table) => isTaken(sourceOf(record, table)));
    return { record, listed, tables: taken.map(({ name }) => storedName(naming, name)) };
  }
  if (inPlace.length > 0) return { tables: inPlace.filter(isTaken) };

  const found = (await listInStore(contents, contents.isSurveyed))
    .map((table) => (only === naming.schema ? { ...table, source: undefined } : table))
    .filter(({ source }) => !source || isInScope(scope)(source.schema));
  const isExcluded = isExcludedBy(choice.excluded);
  if (found.length > 0)
    return {
      tables: found.filter(({ schema, name, source }) => !isExcluded(source ?? { schema: only ?? schema, name })),
    };
  const problem = `${session.address} holds no encrypted table of ${describeSchemas(scope.schemas)}.`;
  throw refused('NOT_ENCRYPTED', problem, 'Give the --target and --target-schema that it was encrypted with.');
}
