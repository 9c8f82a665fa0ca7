// What the ledger's runs say of a table's settings. It is less than a root says, and serves where no root does.
import type { StoredSettings } from '../../core/format/manifest/settings-schema.js';
import type { Session } from '../postgres/session.js';
import { ledgerTables } from './tables.js';

export interface LastSettings {
  name: string;
  runId: string;
  sourceSchema: string | null;
  sourceTable: string;
  /** The columns that were sent. */
  columns: string[] | null;
  settings: (Pick<StoredSettings, 'alpha' | 'split' | 'padding' | 'fdColumns'> & { filtered?: boolean }) | null;
}

/** For each table of a store, those of the last run that succeeded. */
export function readLastSettings(session: Session, address: string, schema: string): Promise<LastSettings[]> {
  return session.query(
    ledgerTables
      .withTables<{ _runs: { settings: LastSettings['settings']; column_names: string[] | null } }>()
      .selectFrom('_runs')
      .distinctOn('target_table')
      .select(['target_table as name', 'run_id as runId', 'settings'])
      .select(['source_schema as sourceSchema', 'source_table as sourceTable'])
      .select((eb) => eb.fn<string[] | null>('to_json', ['column_names']).as('columns'))
      .where('target_address', '=', address)
      .where('target_schema', '=', schema)
      .where('outcome', '=', 'succeeded')
      .where('mode', '<>', 'unchanged')
      .orderBy('target_table')
      .orderBy('claimed_at', 'desc')
      .$castTo<LastSettings>(),
  );
}
