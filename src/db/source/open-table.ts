import type { Manifest } from '../../core/format/manifest/manifest-schema.js';
import type { StoredColumn } from '../../core/format/manifest/layout-schema.js';
import type { StoredSettings } from '../../core/format/manifest/settings-schema.js';
import { type Relation, requireTable } from '../postgres/catalog.js';
import { parseTableName } from '../postgres/names.js';
import { readPositions } from '../postgres/sequences.js';
import type { Session } from '../postgres/session.js';
import { displayName } from '../postgres/sql.js';
import { useCatalogSearchPath } from '../postgres/transaction.js';
import type { Job } from '../job/job.js';
import { Refusals } from '../job/refusals.js';
import { checkStorable } from '../provider/stored-table.js';
import { readActivity } from './activity.js';
import { asSource, type Described, describeLocked } from './describe-source.js';
import { beginReadingAnywhere, checkReadable, prepareToRead } from './open-source.js';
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
  settings: StoredSettings;
  /** If it has one, and all its columns are taken. */
  primaryKey?: string[];
  /** See `readActivity`. */
  activity?: string;
}

export async function findTable(job: Job, spelled: string, role: 'source' | 'target' = 'source'): Promise<FoundTable> {
  const name = parseTableName(spelled);
  const session = await job.connect(role);
  return { session, table: await requireTable(session, name) };
}

/** Describes tables that the session has locked, and refuses at once what could not be stored. */
export async function describeTables(
  session: Session,
  locked: Relation[],
  settingsOf: (table: Described, index: number) => StoredSettings,
  refusals: Refusals,
): Promise<(OpenTable | undefined)[]> {
  await useCatalogSearchPath(session);
  const described = await describeLocked(session, locked);
  const placed = await readPositions(
    session,
    described.flatMap(({ sequences }) => sequences.map(({ oid }) => oid)),
  );
  const positions = new Map(placed.map(({ oid, position }) => [oid, position]));
  const activity = await readActivity(session, described);
  return refusals.checkEach(session, described, displayName, async (table, index) => {
    const settings = settingsOf(table, index);
    const { where, only, timeZone, fdColumns } = settings;
    const source = {
      ...(await asSource(session, table, (all) => selectColumns(all, settings), where)),
      only,
      timeZone,
    };
    checkStorable(source.columns);
    const names = source.columns.map(({ name }) => name);
    const profiled = findColumns(names, fdColumns ?? names, '--fd-columns');
    const sequences = new Map(
      table.sequences.map(({ column, oid, ...facts }) => [column, { ...facts, position: positions.get(oid) }]),
    );
    if (table.kind !== 'r' || !table.readable || table.hasRowSecurity || where !== undefined) {
      await prepareToRead(source);
      await checkReadable(source);
    }
    const hasKey =
      table.primaryKey.length > 0 &&
      table.primaryKey.every((name) => names.includes(name)) &&
      (only === true || !table.hasHeirs);
    return {
      source,
      settings,
      primaryKey: hasKey ? table.primaryKey : undefined,
      profiled,
      sequences,
      activity: activity.get(table.oid),
    };
  });
}

/** Locks the table and fixes the one state of it that every later query sees. */
export async function openTable(
  job: Job,
  { session, table }: FoundTable,
  settings: StoredSettings,
): Promise<OpenTable> {
  await beginReadingAnywhere(job, session, [table]);
  const refusals = new Refusals();
  const [opened] = await describeTables(session, [table], () => settings, refusals);
  refusals.throwIfAny();
  await prepareToRead(opened!.source);
  return opened!;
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
