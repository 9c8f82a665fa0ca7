import type { Manifest, StoredColumn, StoredSettings } from '../manifest/manifest-schema.js';
import { listSequences, type Relation, requireTable } from '../postgres/catalog.js';
import { parseTableName } from '../postgres/names.js';
import type { Session } from '../postgres/session.js';
import { useCatalogSearchPath } from '../postgres/transaction.js';
import type { Job } from '../runtime/job.js';
import { checkStorable } from '../store/stored-table.js';
import { activityOf } from './activity.js';
import { beginReadingAnywhere, checkReadable, describeSource, prepareToRead } from './open-source.js';
import { findColumns, selectColumns } from './select-columns.js';
import type { Source } from './source.js';

export interface FoundTable {
  session: Session;
  table: Relation;
}

export interface OpenTable {
  source: Source;
  /** The indexes of the columns whose FDs are kept. */
  profiled: number[];
  sequences: Map<string, StoredColumn['sequence']>;
  /** See `activityOf`. */
  activity?: string;
}

export async function findTable(job: Job, spelled: string, role: 'source' | 'target' = 'source'): Promise<FoundTable> {
  const name = parseTableName(spelled);
  const session = await job.connect(role);
  return { session, table: await requireTable(session, name) };
}

/** Describes a table that the session has locked, and refuses at once what could not be stored. */
export async function describeTable({ session, table }: FoundTable, settings: StoredSettings): Promise<OpenTable> {
  await useCatalogSearchPath(session);
  const described = await describeSource(session, table, (columns) => selectColumns(columns, settings), settings.where);
  const source = { ...described, only: settings.only };
  checkStorable(source.columns);
  const names = source.columns.map(({ name }) => name);
  const profiled = findColumns(names, settings.fdColumns ?? names, '--fd-columns');
  const owned = await listSequences(session, source.table.oid);
  const sequences = new Map(
    owned.map(({ column, kind, options, ascending, position }) => [column, { kind, options, ascending, position }]),
  );
  const activity = await activityOf(source);
  await prepareToRead(source);
  await checkReadable(source);
  return { source, profiled, sequences, activity };
}

/** Locks the table and fixes the one state of it that every later query sees. */
export async function openTable(job: Job, found: FoundTable, settings: StoredSettings): Promise<OpenTable> {
  await beginReadingAnywhere(job, found.session, [found.table]);
  return describeTable(found, settings);
}

export function columnNames({ source }: OpenTable): string[] {
  return source.columns.map(({ name }) => name);
}

export function profiledSource({ source, profiled }: OpenTable): Source {
  return { ...source, columns: profiled.map((index) => source.columns[index]!) };
}

/** Whether the table still has the columns that were encrypted, so that its rows' text is comparable. */
export function hasStoredColumns({ source }: OpenTable, manifest: Manifest): boolean {
  const describe = (columns: { name: string; type: string; collation?: string | null }[]): string =>
    JSON.stringify(columns.map(({ name, type, collation }) => [name, type, collation]));
  return source.encoding === manifest.encoding && describe(source.columns) === describe(manifest.columns);
}
