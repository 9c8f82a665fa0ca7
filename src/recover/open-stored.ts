import { F2Error, refused, tampered } from '../errors.js';
import { consultLedger, settleRuns } from '../ledger/consult.js';
import { type OpenedManifest, openManifest } from '../manifest/manifest.js';
import type { Manifest } from '../manifest/manifest-schema.js';
import type { MasterKey } from '../manifest/master-key.js';
import { findRelation, type Relation } from '../postgres/catalog.js';
import { parseTableName, type SpelledName } from '../postgres/names.js';
import { isDenied } from '../postgres/server-errors.js';
import type { Session } from '../postgres/session.js';
import { displayName, type TableName } from '../postgres/sql.js';
import type { Job } from '../runtime/job.js';
import type { TableOptions } from '../runtime/options.js';
import { beginReading } from '../source/open-source.js';
import { listManifestNames, readManifest } from '../store/manifest-store.js';
import { encryptedColumns } from '../store/stored-table.js';
import { targetNameOf } from '../store/target-name.js';
import type { Stored } from './read-stored.js';

/** Reads and authenticates a table's manifest, if it has one. */
export async function openManifestOf(
  session: Session,
  table: TableName,
  key: MasterKey,
): Promise<OpenedManifest | undefined> {
  const sealed = await readManifest(session, table);
  const opened = sealed && openManifest(sealed, key, displayName(table));
  if (!opened || displayName(opened.manifest.target) === displayName(table)) return opened;
  const problem = `The manifest of ${displayName(table)} was written for ${displayName(opened.manifest.target)}.`;
  throw new F2Error('mismatch', 'TAMPERED', problem, 'If you renamed the table or its schema, rename it back.');
}

export async function checkColumns(session: Session, table: Relation, manifest: Manifest): Promise<void> {
  const expected = manifest.columns.map(({ name }) => name);
  const found = await encryptedColumns(session, table);
  if (found?.length === expected.length && expected.every((name) => found.includes(name))) return;
  throw tampered(`The columns of ${displayName(table)} are not those that were written (${expected.join(', ')}).`);
}

/** The table and its manifest, in the session's transaction, which has locked the table. */
export async function requireStored(
  session: Session,
  table: TableName,
  key: MasterKey,
): Promise<Stored & { table: Relation }> {
  const opened = await openManifestOf(session, table, key);
  const relation = await findRelation(session, table);
  if (!opened) throw tampered(`${displayName(table)} has no manifest.`);
  if (!relation) throw tampered(`${displayName(table)} has a manifest, but the table is gone.`);
  await checkColumns(session, relation, opened.manifest);
  return { session, table: relation, ...opened };
}

function isFrom({ source }: Manifest, { schema, name }: SpelledName): boolean {
  return source.name === name && (schema === undefined || source.schema === schema);
}

async function looksStored(session: Session, table: TableName): Promise<boolean> {
  const relation = await findRelation(session, table);
  return Boolean((await readManifest(session, table)) ?? (relation && (await encryptedColumns(session, relation))));
}

/** The tables that a source was stored as under other names. */
async function findBySource(
  session: Session,
  schema: string,
  source: SpelledName,
  key: MasterKey,
): Promise<TableName[]> {
  const found: TableName[] = [];
  for (const name of await listManifestNames(session, schema)) {
    const opened = await openManifestOf(session, { schema, name }, key).catch((error: unknown) => {
      if (!(error instanceof F2Error) || error.kind === 'target') throw error;
    });
    if (opened && isFrom(opened.manifest, source)) found.push({ schema, name });
  }
  return found;
}

async function locate(
  session: Session,
  options: TableOptions,
  onPath: Relation | undefined,
  key: MasterKey,
): Promise<TableName> {
  const spelled = parseTableName(options.table);
  const usual = targetNameOf(options);
  const isFree = options.as === undefined && options.targetSchema === undefined;
  if (isFree && onPath && (await readManifest(session, onPath))) return onPath;
  if (await looksStored(session, usual)) {
    const manifest = (await openManifestOf(session, usual, key))?.manifest;
    const meansStored = options.as !== undefined || spelled.schema === undefined || spelled.schema === usual.schema;
    if (!manifest || meansStored || isFrom(manifest, spelled)) return usual;
  }
  const [first, ...others] = options.as === undefined ? await findBySource(session, usual.schema, spelled, key) : [];
  if (first && others.length === 0) return first;
  if (first) {
    const problem = `${options.table} is stored more than once: as ${[first, ...others].map(displayName).join(', ')}.`;
    throw refused('AMBIGUOUS_TABLE', problem, 'Choose one with --as.');
  }
  const problem = `The schema "${usual.schema}" of ${session.address} holds no encrypted table for ${options.table}.`;
  throw refused('NOT_ENCRYPTED', problem, 'Give the --target, --target-schema and --as that it was encrypted with.');
}

/** Finds a source's encrypted table, be it in the target schema or in place, and takes a snapshot of it. */
export async function openStored(
  job: Job,
  options: TableOptions,
  key: MasterKey,
): Promise<Stored & { table: Relation }> {
  const session = await job.connect('target');
  const onPath = await findRelation(session, parseTableName(options.table)).catch((error: unknown) => {
    // The source's schema may exist here too, and be closed to this role.
    if (!isDenied(error)) throw error;
    return undefined;
  });
  await job.begin(session, 'write');
  const name = await locate(session, options, onPath, key);
  const relation = await findRelation(session, name);
  await consultLedger(job, (ledger) => settleRuns(ledger, session));
  await session.rollBack();

  if (relation) await beginReading(session, relation, job);
  else await job.begin(session, 'snapshot');
  return requireStored(session, name, key);
}
