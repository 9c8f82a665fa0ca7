import { sql } from 'kysely';
import { RELATIONS } from '../postgres/catalog.js';
import { SEAL_COLUMN } from '../postgres/names.js';
import type { Session } from '../postgres/session.js';
import { isAgentGone } from './alive-lock.js';
import { ledgerVersion } from './migrate.js';
import type { Retirement } from './runs.js';
import { ledgerTables, type Mode, type Outcome } from './tables.js';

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
  retired: Retirement | null;
  /** Of the last run that has ended, which is an earlier one while this one runs. */
  lastEnding: Outcome | null;
  /** Whether it is unfinished, and its agent no longer holds its lock. */
  isAgentGone: boolean;
}

/** What the source's own catalog shows of a run, for whatever happened without a word to the ledger. */
const SEEN_RETIRED = sql`CASE WHEN outcome = 'succeeded' AND source_database = current_database() THEN coalesce((
  SELECT CASE WHEN settings ->> 'inPlace' = 'true' AND NOT EXISTS (
    SELECT FROM pg_attribute WHERE (attrelid, attname) = (c.oid, ${SEAL_COLUMN})) THEN 'decrypted' ELSE '' END
  FROM ${RELATIONS} WHERE (nspname, relname) = (source_schema::name, source_table::name)),
  CASE settings ->> 'inPlace' WHEN 'true' THEN 'removed' ELSE 'dropped' END) END`;

const PLACE = ['p.target_schema', 'p.target_table', 'p.target_address'] as const;
const OF_PLACE = sql`PARTITION BY ${sql.join(PLACE.map((column) => sql.ref(column)))}`;

/** Where tables are stored. A table has a place with no address only while no run of it has reached a provider. */
const places = ledgerTables
  .selectFrom('_runs as r')
  .select(['target_schema', 'target_table', 'target_address'])
  .distinct()
  .where((eb) =>
    eb.or([
      eb('r.target_address', 'is not', null),
      eb.not(
        eb.exists(
          eb
            .selectFrom('_runs as o')
            .select('o.run_id')
            .whereRef('o.target_schema', '=', 'r.target_schema')
            .whereRef('o.target_table', '=', 'r.target_table')
            .where('o.target_address', 'is not', null),
        ),
      ),
    ]),
  );

/** The last run for each stored table. One that failed before it reached the provider counts for any of that name. */
export async function listLastRuns(session: Session, isAtSource: boolean): Promise<LastRun[]> {
  // Only a run migrates the ledger, so it may lack the later columns.
  const version = await ledgerVersion(session);
  const [bound, retired] = version >= 4 ? [sql`max_lhs`, sql`retired`] : [sql`NULL::int`, sql`NULL`];
  const aliveLock = version >= 5 ? sql`alive_lock` : sql`NULL::int`;
  const query = ledgerTables
    .selectFrom(places.as('p'))
    .innerJoin('_runs as r', (join) =>
      join
        .onRef('r.target_schema', '=', 'p.target_schema')
        .onRef('r.target_table', '=', 'p.target_table')
        .on((eb) =>
          eb.or([eb('r.target_address', '=', eb.ref('p.target_address')), eb('r.target_address', 'is', null)]),
        ),
    )
    .distinctOn(PLACE)
    .select([
      'run_id as runId',
      'source_schema as sourceSchema',
      'source_table as sourceTable',
      'p.target_address as targetAddress',
      'p.target_schema as targetSchema',
      'p.target_table as targetTable',
      'outcome',
      'mode',
      'error_code as errorCode',
      'source_rows as sourceRows',
      sql<string>`to_char(started_at, 'YYYY-MM-DD"T"HH24:MI:SS.MS"Z"')`.as('startedAt'),
      sql<Retirement | null>`coalesce(${retired}, nullif(${isAtSource ? SEEN_RETIRED : sql`''`}, ''))`.as('retired'),
      sql<number>`extract(epoch FROM now() - started_at)::float8`.as('ageSeconds'),
      sql<
        number | null
      >`extract(epoch FROM now() - max(started_at) FILTER (WHERE outcome = 'succeeded') OVER (${OF_PLACE}))::float8`.as(
        'successAgeSeconds',
      ),
      sql<number | null>`first_value(CASE WHEN outcome = 'succeeded' THEN ${bound} END)
        OVER (${OF_PLACE} ORDER BY outcome = 'succeeded' DESC, finished_at DESC)`.as('maxLhs'),
      sql<Outcome | null>`first_value(CASE WHEN finished_at IS NOT NULL THEN outcome END)
        OVER (${OF_PLACE} ORDER BY finished_at DESC NULLS LAST)`.as('lastEnding'),
      sql<boolean>`CASE WHEN finished_at IS NULL THEN ${isAgentGone(aliveLock)} ELSE false END`.as('isAgentGone'),
    ])
    .orderBy('p.target_schema')
    .orderBy('p.target_table')
    .orderBy('p.target_address')
    .orderBy(
      sql`CASE WHEN finished_at IS NOT NULL THEN finished_at WHEN ${isAgentGone(aliveLock)} THEN started_at ELSE 'infinity' END`,
      'desc',
    )
    .orderBy('started_at', 'desc')
    .$narrowType<{ targetSchema: string; targetTable: string }>();
  return session.query(query);
}
