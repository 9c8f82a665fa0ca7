import { sql } from 'kysely';
import { asOwnCode, type Surroundings } from '../../../db/ddl/replay.js';
import { type F2Error, refused } from '../../../core/errors.js';
import type { Manifest } from '../../../core/format/manifest/manifest-schema.js';
import type { SchemaDefinition } from '../../../core/format/manifest/schema-definition.js';
import type { RecordedTable } from '../../../core/format/manifest/schema-record.js';
import { describeRelations } from '../../../db/postgres/catalog.js';
import type { Session } from '../../../db/postgres/session.js';
import { displayName, tableId, type TableName } from '../../../db/postgres/sql.js';
import { describeLocked } from '../../../db/source/describe-source.js';
import { recoverRows } from '../../read/recover-rows.js';
import type { Turn } from '../../read/stored-set.js';
import { attemptLoad, type Load, loadRows, readsAsStored } from '../load-table/load-rows.js';
import { openAndWarn } from '../copy-out.js';
import { cannotRestore } from './builder.js';
import { checkHoldsOwnRows, fitTable } from './fit-table.js';

// One table's turn in a restore.

/** For fewer rows, making the table's file anew takes longer than it saves. */
const FREEZE_ROWS = 10_000;

export interface Filling {
  turn: Turn;
  listed: RecordedTable;
  /** Under its source's name. */
  table: TableName;
  /** These are known once it has had a turn. */
  manifest?: Manifest;
  isLater?: boolean;
}

/** Decrypts and proves the table's rows, which are kept only while `work` runs. */
export function withRows<T>(
  filling: Filling,
  threads: number,
  surroundings: Surroundings,
  work: (load: Load) => Promise<T>,
): Promise<T> {
  const { turn, table, listed } = filling;
  const { job } = turn;
  return job.turn(async () => {
    const stored = await openAndWarn(turn, false);
    const { manifest } = stored;
    if (displayName(manifest.source) !== displayName(table))
      throw cannotRestore(
        `${displayName(turn.name)} now holds ${displayName(manifest.source)}.`,
        'Run encrypt --schema',
      );
    Object.assign(filling, { manifest, isLater: listed.runId !== manifest.runId });
    const spool = await recoverRows(job, stored, threads, false);
    const { where, ...settings } = manifest.settings;
    if (where !== undefined && !listed.isOfExtension)
      job.warn(`${displayName(table)} was encrypted with --where, so only those rows are restored.`);
    // Only an extension's table holds other rows beside these.
    const version = listed.isOfExtension ? stored : { ...stored, manifest: { ...manifest, settings } };
    return work({
      job,
      table,
      version,
      spool,
      surroundings,
      freeze: !listed.isOfExtension && spool.rowCount >= FREEZE_ROWS,
    });
  });
}

/** The rows that an extension's script gave its table make way for the source's. Anyone else's do not. */
async function clearExtensionRows(
  session: Session,
  { table, version, surroundings }: Load,
  isNew: boolean,
): Promise<void> {
  const rows = sql`${tableId(table)} WHERE (${sql.raw(version.manifest.settings.where ?? 'true')}\n)`;
  const found = await asOwnCode(session, surroundings, () =>
    session.query(isNew ? sql`DELETE FROM ${rows}` : sql`SELECT FROM ${rows} LIMIT 1`),
  );
  if (found.length > 0)
    throw refused(
      'ALREADY_EXISTS',
      `${displayName(table)} has rows of its users already.`,
      'Restore into an empty database, or use --exclude-table.',
    );
}

/** Loads a table, and proves that it holds exactly the source's rows. Returns what stands in the way. Call it under the catalog's search path. */
export async function fillTable(
  session: Session,
  filling: Filling,
  load: Load,
  definition: SchemaDefinition,
  wasThere: boolean,
): Promise<F2Error | undefined> {
  const { table, version } = load;
  const unfit = (problem: string): F2Error => refused('CANNOT_RESTORE', problem, '');
  if (!(await describeRelations(session, [table], sql`NULL`))[0]) return unfit('It could not be made.');
  const described = (await describeLocked(session, [table]))[0]!;
  checkHoldsOwnRows(described, version.manifest, definition);
  const obstacle = await fitTable(session, load, described, filling.isLater!);
  if (obstacle !== undefined) return unfit(obstacle);
  return attemptLoad(session, table, async () => {
    if (filling.listed.isOfExtension) await clearExtensionRows(session, load, !wasThere);
    return readsAsStored(load, await loadRows(session, load));
  });
}
