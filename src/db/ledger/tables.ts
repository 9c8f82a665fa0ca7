// The ledger's private tables as `migrations` makes them, for typed queries.
import type { Generated } from 'kysely';
import { queryBuilder } from '../postgres/sql.js';

export type Outcome = 'running' | 'committing' | 'succeeded' | 'failed' | 'interrupted';
export type Mode = 'full' | 'delta' | 'unchanged';

/** A query's timestamp arrives as text. */
type Timestamp = string;

interface Runs {
  run_id: string;
  command: string;
  outcome: Outcome;
  error_code: string | null;
  started_at: Timestamp;
  claimed_at: Timestamp | null;
  finished_at: Timestamp | null;
  database_user: Generated<string>;
  source_database: string | null;
  source_schema: string | null;
  source_table: string;
  target_address: string | null;
  target_schema: string | null;
  target_table: string | null;
  previous_run_id: string | null;
  mode: Mode | null;
  source_rows: number | null;
  alive_lock: number | null;
  max_lhs: number | null;
  retired: 'decrypted' | 'removed' | 'dropped' | null;
}

interface Roots {
  target_address: string;
  target_schema: string;
  key_id: Buffer;
  store_id: string;
  counter: number;
  version: number;
  hash: string;
  sealed: Buffer | null;
}

interface Versions {
  store_id: string;
  version: number;
  committed_at: Timestamp;
  run_ids: string[];
}

export interface LedgerTables {
  _runs: Runs;
  _roots: Roots;
  _versions: Versions;
}

/** For more tables, declare them beside their queries: `ledgerTables.withTables<{ … }>()`. */
export const ledgerTables = queryBuilder<LedgerTables>().withSchema('f2');
