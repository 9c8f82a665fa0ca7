import { sql } from 'kysely';
import type { Session } from '../postgres/session.js';
import type { Sql, TableName } from '../postgres/sql.js';
import type { AddedCounts, Reason } from '../scheme/plan.js';
import { passOnBlocks, type RunBlocks, saveBlocks } from './blocks.js';
import { inChunks } from './in-chunks.js';
import { ledgerVersion } from './migrate.js';

export type Outcome = 'running' | 'committing' | 'succeeded' | 'failed' | 'interrupted';
export type Mode = 'full' | 'delta' | 'unchanged';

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
export async function saveRun(
  session: Session,
  runId: string,
  outcome: Outcome,
  facts: RunFacts,
  secondsSoFar: number,
): Promise<void> {
  const given = Object.entries(facts).flatMap(([name, value]) => (value === undefined ? [] : [sql.id(name)]));
  const updates = given.map((name) => sql`${name} = excluded.${name}`);
  await session.query(sql`
    INSERT INTO f2._runs (run_id, outcome, started_at, claimed_at, ${sql.join(given)})
    SELECT ${runId}, 'running', now() - make_interval(secs => ${secondsSoFar}), now(), ${sql.join(given)}
    FROM jsonb_populate_record(NULL::f2._runs, ${JSON.stringify(facts)})
    ON CONFLICT (run_id) DO UPDATE SET ${sql.join(updates)}`);
  await setOutcome(session, runId, outcome);
}

/** Also drops what the outcome makes stale: a failed run's details, or the blocks of the run before a good one. */
export async function setOutcome(session: Session, runId: string, outcome: Outcome): Promise<void> {
  const ended = outcome !== 'running' && outcome !== 'committing';
  await session.query(
    sql`UPDATE f2._runs SET outcome = ${outcome}, finished_at = CASE WHEN ${ended} THEN now() END WHERE run_id = ${runId}`,
  );
  if (outcome === 'succeeded') {
    await passOnBlocks(session, runId);
    await session.query(sql`
      DELETE FROM f2._stored_blocks WHERE run_id IN (
        SELECT old.run_id FROM f2.runs old JOIN f2._runs new USING (target_table, target_schema)
        WHERE new.run_id = ${runId} AND old.outcome = 'succeeded' AND NOT old.is_current)`);
  } else if (ended) {
    for (const table of ['_added_records', '_attribute_sets', '_stored_blocks']) {
      await session.query(sql`DELETE FROM ${sql.id('f2', table)} WHERE run_id = ${runId}`);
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

/** A successful run that wrote the table after the given one did. A pruned or unrecorded run is placed by `createdAt`. */
export async function findLaterRun(
  session: Session,
  stored: { runId: string; createdAt: string; table: TableName; addresses: string[] },
): Promise<{ runId: string; finishedAt: string } | undefined> {
  const { runId, createdAt, table, addresses } = stored;
  const [later] = await session.query(sql<{ runId: string; finishedAt: string }>`
    SELECT run_id AS "runId", ${isoTime('finished_at')} AS "finishedAt" FROM f2._runs
    WHERE (target_schema, target_table) = (${table.schema}, ${table.name})
      AND (target_address IN (${sql.join(addresses)}) OR previous_run_id = ${runId})
      AND outcome = 'succeeded' AND mode <> 'unchanged'
      AND claimed_at > coalesce((SELECT claimed_at FROM f2._runs WHERE run_id = ${runId}), ${createdAt}::timestamptz)
    ORDER BY claimed_at DESC LIMIT 1`);
  return later;
}

export interface LastRun {
  runId: string;
  sourceSchema: string | null;
  sourceTable: string;
  targetAddress: string | null;
  targetSchema: string;
  targetTable: string;
  outcome: Outcome;
  mode: Mode | null;
  errorCode: string | null;
  startedAt: string;
  ageSeconds: number;
  /** Since the last run that succeeded; null if none has. */
  successAgeSeconds: number | null;
  sourceRows: number | null;
  /** The bound of the last run that succeeded; null if it was exact. */
  maxLhs: number | null;
}

/** The last run for each stored table. One that failed before it reached the provider counts for any of that name. */
export async function listLastRuns(session: Session): Promise<LastRun[]> {
  // Only a run migrates the ledger.
  const bound = (await ledgerVersion(session)) >= 4 ? sql`max_lhs` : sql`NULL::int`;
  return session.query(sql<LastRun>`
    WITH places AS (
      SELECT DISTINCT target_schema, target_table, target_address FROM f2._runs r
      WHERE target_address IS NOT NULL OR NOT EXISTS (
        SELECT FROM f2._runs o WHERE (o.target_schema, o.target_table) = (r.target_schema, r.target_table) AND o.target_address IS NOT NULL)
    )
    SELECT DISTINCT ON (p.target_schema, p.target_table, p.target_address)
           run_id AS "runId", source_schema AS "sourceSchema", source_table AS "sourceTable",
           p.target_address AS "targetAddress", p.target_schema AS "targetSchema", p.target_table AS "targetTable",
           outcome, mode, error_code AS "errorCode", ${isoTime('started_at')} AS "startedAt", source_rows AS "sourceRows",
           extract(epoch FROM now() - started_at)::float8 AS "ageSeconds",
           extract(epoch FROM now() - max(started_at) FILTER (WHERE outcome = 'succeeded')
             OVER (PARTITION BY p.target_schema, p.target_table, p.target_address))::float8 AS "successAgeSeconds",
      first_value(CASE WHEN outcome = 'succeeded' THEN ${bound} END) OVER (
        PARTITION BY p.target_schema, p.target_table, p.target_address
        ORDER BY outcome = 'succeeded' DESC, finished_at DESC) AS "maxLhs"
    FROM places p JOIN f2._runs r ON (r.target_schema, r.target_table) = (p.target_schema, p.target_table)
      AND (r.target_address = p.target_address OR r.target_address IS NULL)
    ORDER BY p.target_schema, p.target_table, p.target_address, coalesce(finished_at, 'infinity') DESC`);
}

export async function pruneRuns(session: Session, olderThanSeconds: number): Promise<number> {
  return (await session.one(sql<{ runs: number }>`SELECT f2.prune(make_interval(secs => ${olderThanSeconds})) AS runs`))
    .runs;
}
