import { sql } from 'kysely';
import { F2Error, refused } from '../../../core/errors.js';
import type { Manifest } from '../../../core/format/manifest/manifest-schema.js';
import type { SchemaDefinition } from '../../../core/format/manifest/schema-definition.js';
import type { RecordedTable } from '../../../core/format/manifest/schema-record.js';
import { excludedParts } from '../../../core/format/manifest/settings-schema.js';
import { describeRelations } from '../../../db/postgres/catalog.js';
import type { Session } from '../../../db/postgres/session.js';
import { displayName, type TableName } from '../../../db/postgres/sql.js';
import { describeLocked } from '../../../db/source/describe-source.js';
import { recoverRows } from '../../read/recover-rows.js';
import type { Turn } from '../../read/stored-set.js';
import { attemptLoad, type Load, loadRows, readsAsStored } from '../engine/load-rows.js';
import { isDenial } from '../engine/omissions.js';
import { fillExisting, type Outcome } from './existing-table.js';
import { checkHoldsOwnRows, fitTable } from './fit-table.js';
import { cannotRestore } from '../refusals.js';

// One table's turn in a restore.

/** For fewer rows, making the table's file anew takes longer than it saves. */
const FREEZE_ROWS = 10_000;

export interface Filling {
  turn: Turn;
  listed: RecordedTable;
  /** Under its source's name. */
  table: TableName;
  /** Whether the database had it before the restore. */
  wasThere?: boolean;
  /** Why it is made as a plain table of its stored columns, once a pass has failed to load it. */
  whyPlain?: string;
  /** These are known once it has had a turn. */
  manifest?: Manifest;
  isLater?: boolean;
  outcome?: Outcome;
}

/** Decrypts and proves the table's rows, which are kept until its job's turn ends. */
export async function readRows(filling: Filling, threads: number): Promise<Omit<Load, 'surroundings'>> {
  const { turn, table, listed } = filling;
  const { job } = turn;
  const stored = await turn.open();
  const { manifest } = stored;
  if (displayName(manifest.source) !== displayName(table))
    throw cannotRestore(`${displayName(turn.name)} now holds ${displayName(manifest.source)}.`, 'Run encrypt --schema');
  Object.assign(filling, { manifest, isLater: turn.isLater(stored) });
  const spool = await recoverRows(job, stored, threads, false);
  const { where, ...settings } = manifest.settings;
  if (where !== undefined && !listed.isOfExtension)
    job.warn(`${displayName(table)} was encrypted with --where, so only those rows are restored.`);
  // Only an extension's table holds other rows beside these.
  const version = listed.isOfExtension ? stored : { ...stored, manifest: { ...manifest, settings } };
  return { job, table, version, spool, freeze: spool.rowCount >= FREEZE_ROWS };
}

/** Loads a table, and proves that it holds exactly the source's rows. Returns what stands in the way. Call it under the catalog's search path. */
export async function fillTable(
  session: Session,
  filling: Filling,
  load: Load,
  definition: SchemaDefinition,
): Promise<F2Error | undefined> {
  const { table, version, spool } = load;
  const { listed, wasThere = false } = filling;
  const unfit = (problem: string): F2Error => refused('CANNOT_RESTORE', problem, '');
  filling.outcome = undefined;
  if (!(await describeRelations(session, [table], sql`NULL`))[0])
    return listed.isOfExtension && spool.rowCount === 0 ? undefined : unfit('It could not be made.');
  const described = (await describeLocked(session, [table]))[0]!;
  // Rows that were excluded on purpose are no measure for those that are there.
  if (wasThere && spool.rowCount === 0 && excludedParts(version.manifest.settings).length > 0) return undefined;
  checkHoldsOwnRows(described, version.manifest, definition);
  const isFixed = wasThere || filling.whyPlain !== undefined;
  const obstacle = isFixed ? undefined : await fitTable(session, load, described, filling.isLater!);
  if (obstacle !== undefined) return unfit(obstacle);
  const error = await attemptLoad(session, table, async () => {
    if (wasThere || listed.isOfExtension)
      filling.outcome = await fillExisting(session, load, described, !wasThere, definition);
    else if (await readsAsStored(load, await loadRows(session, load))) filling.outcome = 'loaded';
    return filling.outcome !== undefined;
  });
  // With no row to give it, the role need not be allowed to read the table.
  return wasThere && spool.rowCount === 0 && isDenial(error) ? undefined : error;
}

/** Throws unless a plain table of the stored columns may yet take the rows. */
export function refuseUnlessPlainHelps({ table, manifest, listed, wasThere, whyPlain }: Filling, error: F2Error): void {
  const problem = `${displayName(table)} did not take its rows. ${error.problem}`;
  if (/^22(P05|021)$/.test(error.sqlState ?? ''))
    throw cannotRestore(problem, `Use --create, or create the database with the encoding ${manifest!.encoding}`);
  const isPlain = whyPlain !== undefined;
  const isFinal = isPlain || wasThere === true || (listed.isOfExtension === true && error.sqlState !== undefined);
  if (error.code === 'READ_BACK_FAILED' && (isFinal || !manifest!.columns.some(({ generated }) => generated)))
    throw new F2Error(
      'mismatch',
      error.code,
      `${error.problem} Nothing was restored.`,
      'Take the rows out with --output.',
    );
  if (isFinal)
    throw cannotRestore(problem, isPlain ? undefined : 'Mend that, pass the rows by with --exclude-table-data');
}
