// f2-pg's own tables in a target schema, for typed queries. The provider controls them, so nothing read there is trusted.
import type { Kysely } from 'kysely';
import { queryBuilder } from '../postgres/sql.js';

/** An _entry_: a manifest, a record, a root, or bytes that one of them vouches for. */
interface Entry {
  table_name: string;
  format: number;
  run_id: string;
  key_id: Buffer;
  wrapped_key: Buffer;
  body: Buffer;
}

/** A stored row that has left its table, and that a kept version still has. */
interface HistoryRow {
  /** The run that drew the data key. */
  base_run_id: string;
  /** The table's last manifest that has the row. */
  last_run_id: string;
  last_generation: number;
  number: number;
  seal: Buffer;
  cells: Buffer[];
}

export interface StoreTables {
  _f2_manifest: Entry;
  _f2_history: HistoryRow;
}

const builder = queryBuilder<StoreTables>();

export const storeTables = (schema: string): Kysely<StoreTables> => builder.withSchema(schema);
