import type { Session } from '../postgres/session.js';
import { ledgerTables } from './tables.js';

const tables = ledgerTables.withTables<{
  _added_records: { run_id: string; row_id: number; set_id: number | null; group_id: number | null };
}>();

/** A run's added rows that belong to a set. `set` is an index in the run's sets. */
export function readAddedRecords(
  session: Session,
  runId: string,
): Promise<{ row: number; set: number | null; group: number | null }[]> {
  const query = tables
    .selectFrom('_added_records')
    .select(['row_id as row', 'set_id as set', 'group_id as group'])
    .where('run_id', '=', runId)
    .where('set_id', 'is not', null);
  return session.query(query);
}
