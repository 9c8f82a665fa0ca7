import type { Manifest } from '../../core/format/manifest/manifest-schema.js';
import type { StoredColumn } from '../../core/format/manifest/layout-schema.js';
import type { StoredSettings } from '../../core/format/manifest/settings-schema.js';
import { type Relation, requireTable } from '../postgres/catalog.js';
import { isLargeObjects, parseTableName } from '../postgres/names.js';
import { readPositions } from '../postgres/sequences.js';
import type { Session } from '../postgres/session.js';
import { displayName } from '../postgres/sql.js';
import type { Job } from '../job/job.js';
import { Refusals } from '../job/refusals.js';
import { profiledColumns } from '../provider/stored-cells.js';
import { checkStorable } from '../provider/stored-table.js';
import { asSource, type Described, describeLocked } from './describe-source.js';
import { beginReadingAnywhere, checkReadable, prepareToRead } from './open-source.js';
import { finishReading } from './reloads.js';
import { findRowsLeftOut } from './rows-left-out.js';
import { findColumns, selectColumns } from './select-columns.js';
import type { Source } from './source.js';
import { type Member, readFootings } from './stamps/footing.js';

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
  /** What a query needs to know of it, if it is stored without its schema's definitions. */
  context: { locale: string; types: string[]; hasFamily: boolean };
  activity?: string;
  /** The table with its partitions and heirs, if the role can stamp it. */
  family?: Member[];
  /** About rows that are not read. */
  warnings: string[];
}

export async function findTable(job: Job, spelled: string, role: 'source' | 'target' = 'source'): Promise<FoundTable> {
  const name = parseTableName(spelled);
  const session = await job.connect(role);
  return { session, table: await requireTable(session, name) };
}

/** The line break ends any comment in the user's condition. */
function bothConditions(own: string | undefined, given: string | undefined): string | undefined {
  return own !== undefined && given !== undefined ? `${own} AND (${given}\n)` : (own ?? given);
}

/** Describes tables that the session has locked, and refuses at once what could not be stored. */
export async function describeTables(
  session: Session,
  locked: Relation[],
  settingsOf: (table: Described, index: number) => StoredSettings,
  refusals: Refusals,
  explain: (error: unknown, table: Described) => unknown = (error) => error,
): Promise<(OpenTable | undefined)[]> {
  const described = await describeLocked(session, locked);
  const placed = await readPositions(
    session,
    described.flatMap(({ sequences }) => sequences.map(({ oid }) => oid)),
  );
  const positions = new Map(placed.map(({ oid, position }) => [oid, position]));
  const families = await readFootings(session, described);
  return refusals.checkEach(session, described, displayName, async (table, index) => {
    const given = settingsOf(table, index);
    const { exclusions, warnings, parts, where: kept } = await findRowsLeftOut(session, table, given);
    const settings = { ...given, exclusions };
    const { only, timeZone, fdColumns } = settings;
    const where = bothConditions(kept, settings.where);
    const source = {
      ...(await asSource(session, table, (all) => selectColumns(all, settings), where)),
      only,
      timeZone,
      parts,
    };
    checkStorable(source.columns);
    const names = source.columns.map(({ name }) => name);
    const profiled = profiledColumns(source.columns, fdColumns && findColumns(names, fdColumns, '--fd-columns'));
    const sequences = new Map(
      table.sequences.map(({ column, oid, ...facts }) => [column, { ...facts, position: positions.get(oid) }]),
    );
    const isPlain = table.kind === 'r' && !isLargeObjects(table) && !table.hasRowSecurity;
    if (!isPlain || !table.readable || where !== undefined) {
      await prepareToRead(source);
      await checkReadable(source).catch((error: unknown) => {
        throw explain(error, table);
      });
      await finishReading(session);
    }
    const hasKey =
      table.primaryKey.length > 0 &&
      table.primaryKey.every((name) => names.includes(name)) &&
      (only === true || !table.hasHeirs);
    return {
      source,
      settings,
      primaryKey: hasKey ? table.primaryKey : undefined,
      context: {
        locale: table.locale,
        types: table.types.map(({ statement }) => statement),
        hasFamily: table.kind === 'p' || table.hasHeirs,
      },
      profiled,
      sequences,
      family: families.get(table.oid),
      warnings,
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
  for (const warning of opened!.warnings) job.warn(warning);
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
