import { sql } from 'kysely';
import { refused } from '../../core/errors.js';
import { waitForLock } from '../postgres/advisory-lock.js';
import type { Session } from '../postgres/session.js';
import { withRoleSearchPath } from '../postgres/transaction.js';
import { latestVersion, upgradeScript } from './scripts.js';

interface State {
  version: number;
  hasSchema: boolean;
  /** Whether the schema holds relations, be they a ledger's or not. */
  inUse: boolean;
  isExtension: boolean;
}

async function readState(session: Session): Promise<State> {
  const { installed, ...state } = await session.one(sql<Omit<State, 'version'> & { installed: boolean }>`
    SELECT count(n.oid) > 0 AS "hasSchema", count(c.oid) > 0 AS "inUse",
           coalesce(bool_or(c.relname = '_migrations'), false) AS installed,
           EXISTS (SELECT FROM pg_extension WHERE extname = 'f2') AS "isExtension"
    FROM pg_namespace n LEFT JOIN pg_class c ON c.relnamespace = n.oid WHERE n.nspname = 'f2'`);
  const query = sql<{ version: number }>`SELECT max(version) AS version FROM f2._migrations`;
  const version = installed ? (await session.one(query)).version : 0;
  if (version > latestVersion()) {
    const problem = `The ledger is at version ${version}, and this release knows up to ${latestVersion()}.`;
    throw refused('LEDGER_TOO_NEW', problem, 'Upgrade f2-pg.');
  }
  return { ...state, version };
}

/** 0 if there is no ledger. */
export async function ledgerVersion(session: Session): Promise<number> {
  return (await readState(session)).version;
}

/** Creates or upgrades the ledger, in a `write` transaction. Returns the version that it found. */
export async function migrate(session: Session): Promise<number> {
  if ((await ledgerVersion(session)) === latestVersion()) return latestVersion();
  // Another agent may be at the same point. Whoever waits here then finds the work done.
  await waitForLock(session, 'ledger');
  const { version, hasSchema, inUse, isExtension } = await readState(session);
  if (version === latestVersion()) return version;
  if (isExtension) {
    const remedy = 'Run f2-pg install --extension on that server, then ALTER EXTENSION f2 UPDATE.';
    throw refused('LEDGER_OUTDATED', 'The f2 extension is older than this release.', remedy);
  }
  if (version === 0 && inUse) {
    throw refused(
      'LEDGER_UNAVAILABLE',
      'The schema f2 holds tables that are not a ledger.',
      'Keep the ledger elsewhere, with --ledger.',
    );
  }
  const upgrade = (): Promise<void> =>
    session.execute(`${hasSchema ? '' : 'CREATE SCHEMA f2;'}\n${upgradeScript(version)}`);
  // Event triggers expect the role's search path. Without any, the views are bound where nobody can plant an operator.
  const eventTriggers = await session.query(sql`SELECT 1 FROM pg_event_trigger WHERE evtenabled <> 'D'`);
  await (eventTriggers.length > 0 ? withRoleSearchPath(session, upgrade) : upgrade());
  return version;
}
