import type pg from 'pg';
import { quoted } from '../../db/ddl/kinds/kind.js';

// Leaves statements with a server, to be run when an advisory lock is freed, even if this process has been killed by then.

const NEVER_GIVE_UP = `SELECT pg_catalog.set_config(name, '0', false) FROM pg_catalog.pg_settings
  WHERE name IN ('statement_timeout', 'transaction_timeout', 'lock_timeout', 'client_connection_check_interval')`;

/**
 * In short transactions, since a long wait would keep a snapshot, which holds back vacuum. It polls, because a backend that
 * catches a lock timeout can miss the signal for which every DROP DATABASE on the server waits.
 */
const waitFor = (keys: number[]): string => `BEGIN
  WHILE NOT pg_catalog.pg_try_advisory_xact_lock_shared(${keys.join()}) LOOP PERFORM pg_catalog.pg_sleep(0.1); COMMIT; END LOOP;
END`;

/**
 * A server stops once it fails to send an answer. So the statements go in one packet and without a Sync, and it holds
 * all its answers back. `client` can only be ended afterwards.
 */
export function leaveWatchdog({ connection }: pg.Client, keys: number[], statements: string[]): void {
  // The COMMIT lets the next statement begin outside a transaction, as DROP DATABASE must.
  const texts = [
    'SET client_min_messages = error',
    NEVER_GIVE_UP,
    `DO ${quoted(waitFor(keys))}`,
    ...statements,
  ].flatMap((text) => [text, 'BEGIN', 'COMMIT']);
  connection.stream.cork();
  for (const text of texts) {
    connection.parse({ name: '', text, types: [] }, true);
    connection.bind({}, true);
    connection.execute({}, true);
  }
  connection.stream.uncork();
}
