import type { SyncOptions } from '../../commands/sync.js';
import type { RehearsalOptions } from '../../commands/verify.js';
import { WHOLE_SCHEMA } from '../../../db/ledger/runs.js';
import type { Schemas } from '../../../core/format/manifest/schema-record.js';
import { parseTableName } from '../../../db/postgres/names.js';
import type { TableName } from '../../../db/postgres/sql.js';
import type { SchemaOptions } from '../../../work/write/request.js';
import type { ForSeveral } from '../../../db/job/options.js';
import { tableChoice } from '../../../db/job/table-choice.js';
import { namingOf, storedName } from '../../../db/provider/target-name.js';

interface Timing {
  /** A cron expression. */
  schedule?: string;
  /** An IANA name. The default is the system's. */
  timezone?: string;
}

/** One table, with the top level's keys already merged in. */
export interface TableConfig extends Omit<SyncOptions, 'onProgress' | 'signal'>, Timing {}

/** Several tables or schemas, which are synced in one commit. */
export interface GroupConfig
  extends Omit<ForSeveral<SyncOptions>, 'onProgress' | 'signal'>, SchemaOptions, RehearsalOptions, Timing {
  table?: undefined;
}

export type ConfigEntry = TableConfig | GroupConfig;

export interface Config {
  tables: ConfigEntry[];
  /** How often `schedule` tries again after a passing fault. The default is 3. */
  retries?: number;
  /** Seconds before the first retry, doubled for each further one. The default is 10. */
  retryDelay?: number;
  /** Serve health and metrics on this port. */
  metricsPort?: number;
  /** The default is 127.0.0.1. */
  metricsAddress?: string;
}

function wildcardsOf(schemas: Schemas): string[] {
  return (schemas === 'all' ? [WHOLE_SCHEMA] : schemas).map((schema) => `${schema}.${WHOLE_SCHEMA}`);
}

/** An entry's name in outcomes and logs. */
export function labelOf(entry: ConfigEntry): string {
  return entry.table ?? (entry.tables ?? wildcardsOf(entry.allSchemas ? 'all' : [entry.schema!].flat())).join(', ');
}

/** Where an entry's tables go. A schema's tables are not known here, and one name stands for them all. */
export function targetsOf(entry: ConfigEntry): TableName[] {
  const { names, scope } = tableChoice(entry);
  const sources = scope ? wildcardsOf(scope.schemas) : names.map((name) => parseTableName(name).name);
  return sources.map((name) => storedName(namingOf(entry), name));
}
