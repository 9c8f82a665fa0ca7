import { sql } from 'kysely';
import type { Manifest } from '../../core/format/manifest/manifest-schema.js';
import type { Session } from '../postgres/session.js';
import { givenNames, type Sql, type TableName } from '../postgres/sql.js';
import type { AddedCounts, Reason } from '../../core/scheme/plan.js';
import { passOnBlocks, type RunBlocks, saveBlocks } from './blocks.js';
import { inChunks } from './in-chunks.js';
import { migrate } from './migrate.js';
import type { Mode, Outcome } from './tables.js';

export type { Mode, Outcome };

/** The table's name in the record of a run on a schema that failed before its tables were known. */
export const WHOLE_SCHEMA = '*';

/** Columns of `f2._runs`. None may hold a cell's value. */
export interface RunFacts {
  command: string;
  system_user_name?: string;
  agent_host: string;
  source_database?: string;
  source_schema?: string;
  source_table: string;
  target_address?: string;
  target_schema?: string;
  target_table?: string;
  previous_run_id?: string;
  settings?: object;
  mode?: Mode;
  column_names?: string[];
  source_rows?: number;
  max_lhs?: number;
  added?: AddedCounts;
  inserted_rows?: number;
  deleted_rows?: number;
  source_bytes?: number;
  stored_bytes?: number;
  step_seconds?: Record<string, number>;
  error_code?: string;
  alive_lock?: number;
}

export interface AddedRecord {
  row: number;
  reason: Reason;
  /** An index in the run's sets. */
  set?: number;
  group?: number;
}

export interface RunDetails {
  sets: { columns: string[]; isMas: boolean }[];
  added: Iterable<AddedRecord>;
  blocks: RunBlocks;
}

/** Times are all the ledger's own, so that agents with different clocks agree on the order of runs. */
export async function saveRuns(
  session: Session,
  runs: (RunFacts & { run_id: string })[],
  outcome: Outcome,
  secondsSoFar: number,
): Promise<void> {
  if (runs.length === 0) return;
  const given = [...new Set(runs.flatMap((facts) => Object.keys(facts)))].map((name) => sql.id(name));
  const updates = given.map((name) => sql`${name} = coalesce(excluded.${name}, r.${name})`);
  await session.query(sql`
    INSERT INTO f2._runs AS r (outcome, started_at, claimed_at, ${sql.join(given)})
    SELECT 'running', now() - make_interval(secs => ${secondsSoFar}), now(), ${sql.join(given)}
    FROM jsonb_populate_recordset(NULL::f2._runs, ${JSON.stringify(runs)})
    ON CONFLICT (run_id) DO UPDATE SET ${sql.join(updates)}`);
  await setOutcome(
    session,
    runs.map((run) => run.run_id),
    outcome,
  );
}

/** Also drops what the outcome makes stale: a failed run's details, or the blocks of the run before a good one. */
export async function setOutcome(session: Session, runIds: string[], outcome: Outcome): Promise<void> {
  const ended = outcome !== 'running' && outcome !== 'committing';
  await session.query(
    sql`UPDATE f2._runs SET outcome = ${outcome}, finished_at = CASE WHEN ${ended} THEN now() END WHERE run_id = ANY (${runIds})`,
  );
  if (outcome === 'succeeded') {
    await passOnBlocks(session, runIds);
    await session.query(sql`
      DELETE FROM f2._stored_blocks WHERE run_id IN (
        SELECT old.run_id FROM f2.runs old JOIN f2._runs new USING (target_table, target_schema)
        WHERE new.run_id = ANY (${runIds}) AND new.mode <> 'unchanged' AND old.outcome = 'succeeded' AND NOT old.is_current)`);
  } else if (ended) {
    for (const table of ['_added_records', '_attribute_sets', '_stored_blocks']) {
      await session.query(sql`DELETE FROM ${sql.id('f2', table)} WHERE run_id = ANY (${runIds})`);
    }
  }
}

export async function saveDetails(session: Session, runId: string, { sets, added, blocks }: RunDetails): Promise<void> {
  await session.query(sql`
    INSERT INTO f2._attribute_sets (run_id, set_id, column_names, is_mas)
    SELECT ${runId}, ordinality - 1, columns, "isMas"
    FROM ROWS FROM (json_to_recordset(${JSON.stringify(sets)}) AS (columns text[], "isMas" boolean)) WITH ORDINALITY`);
  const addedLine = ({ row, reason, set, group }: AddedRecord): string =>
    `${runId}\t${row}\t${set ?? '\\N'}\t${group ?? '\\N'}\t${reason === 'falsePositive' ? 'false_positive' : reason}\n`;
  await session.copyIn(
    sql`COPY f2._added_records (run_id, row_id, set_id, group_id, reason) FROM STDIN`,
    inChunks(added, addedLine),
  );
  await saveBlocks(session, runId, blocks);
}

export function listUnfinished(session: Session, address: string): Promise<(TableName & { runId: string })[]> {
  return session.query(sql<TableName & { runId: string }>`
    SELECT run_id AS "runId", target_schema AS schema, target_table AS name FROM f2._runs
    WHERE finished_at IS NULL AND target_address = ${address} ORDER BY claimed_at`);
}

export async function isUnfinished(session: Session, runId: string): Promise<boolean> {
  return (
    (await session.query(sql`SELECT 1 FROM f2._runs WHERE run_id = ${runId} AND finished_at IS NULL FOR UPDATE`))
      .length > 0
  );
}

const isoTime = (column: string): Sql => sql`to_char(${sql.id(column)}, 'YYYY-MM-DD"T"HH24:MI:SS.MS"Z"')`;

/** For each version, a successful run that wrote its table later. A pruned or unrecorded run is placed by `createdAt`. */
export async function findLaterRuns(
  session: Session,
  address: string,
  versions: Pick<Manifest, 'runId' | 'createdAt' | 'target'>[],
): Promise<({ runId: string; finishedAt: string } | null)[]> {
  const given = JSON.stringify(
    versions.map(({ runId, createdAt, target }) => ({ id: runId, created: createdAt, ...target })),
  );
  const rows = await session.query(sql<{ later: { runId: string; finishedAt: string } | null }>`
    SELECT (
      SELECT json_build_object('runId', run_id, 'finishedAt', ${isoTime('finished_at')}) FROM f2._runs
      WHERE (target_schema, target_table) = (schema, name) AND (target_address IN (address, ${address}) OR previous_run_id = id)
        AND outcome = 'succeeded' AND mode <> 'unchanged'
        AND claimed_at > coalesce((SELECT claimed_at FROM f2._runs WHERE run_id = id), created)
      ORDER BY claimed_at DESC LIMIT 1) AS later
    FROM ROWS FROM (json_to_recordset(${given}) AS (id uuid, created timestamptz, address text, schema text, name text)) WITH ORDINALITY
    ORDER BY ordinality`);
  return rows.map(({ later }) => later);
}

/** Why a stored table is no longer kept current. One whose source was `dropped` is still at the provider. */
export type Retirement = 'decrypted' | 'removed' | 'dropped';

/** It holds until the table's next run. */
export async function retireRuns(
  session: Session,
  address: string,
  tables: TableName[],
  why: Retirement,
): Promise<void> {
  await migrate(session);
  await session.query(sql`
    UPDATE f2._runs SET retired = ${why} FROM ${givenNames(tables)}
    WHERE (target_schema, target_table) = (schema::text COLLATE "default", name::text COLLATE "default")
      AND coalesce(target_address, ${address}) = ${address} AND retired IS DISTINCT FROM ${why}`);
}

export async function pruneRuns(session: Session, olderThanSeconds: number): Promise<number> {
  return (await session.one(sql<{ runs: number }>`SELECT f2.prune(make_interval(secs => ${olderThanSeconds})) AS runs`))
    .runs;
}
