import type { SyncOptions } from '../../jobs/sync.js';

/** One table, with the top level's keys already merged in. */
export interface TableConfig extends Omit<SyncOptions, 'onProgress' | 'signal'> {
  /** A cron expression. */
  schedule?: string;
  /** An IANA name. The default is the system's. */
  timezone?: string;
}

export interface Config {
  tables: TableConfig[];
  /** How often `schedule` tries again after a passing fault. The default is 3. */
  retries?: number;
  /** Seconds before the first retry, doubled for each further one. The default is 10. */
  retryDelay?: number;
  /** Serve health and metrics on this loopback port. */
  metricsPort?: number;
}
