import type { Relation } from '../../db/postgres/catalog.js';
import type { Session } from '../../db/postgres/session.js';
import { inSavepoint } from '../../db/postgres/transaction.js';
import type { Job } from '../../db/job/job.js';
import { Refusals } from '../../db/job/refusals.js';
import { tableChoice } from '../../db/job/table-choice.js';
import { findTables } from '../../db/source/choose-tables.js';
import { exportSnapshot, lockByName, lockByReading } from '../../db/source/open-source.js';
import { isTableChange } from '../../db/source/reloads.js';
import type { ConfigEntry } from './config/config.js';

const ATTEMPTS = 3;

/**
 * Locks the entries' tables, then exports a snapshot that lasts as long as the job. An entry whose tables cannot be locked
 * goes to `obstruct`, and must not use the snapshot: it could be from before a reload, and show the table empty.
 */
export async function holdSnapshot(
  job: Job,
  entries: ConfigEntry[],
  obstruct: (entry: ConfigEntry, error: unknown) => void,
): Promise<string> {
  const session = await job.connect('source');
  for (let attempt = 1; ; attempt++) {
    const failures = await lockEntries(job, session, entries);
    if (attempt < ATTEMPTS && [...failures.values()].some(isTableChange)) {
      await session.rollBack();
      continue;
    }
    for (const [entry, error] of failures) obstruct(entry, error);
    return exportSnapshot(session);
  }
}

/** Begins the session's transaction. Returns why some entries' tables could not be locked. */
async function lockEntries(job: Job, session: Session, entries: ConfigEntry[]): Promise<Map<ConfigEntry, unknown>> {
  const failures = new Map<ConfigEntry, unknown>();
  const attempt = async (entry: ConfigEntry, work: () => Promise<void>): Promise<void> => {
    try {
      await work();
    } catch (error) {
      if (!session.isUsable) throw error;
      failures.set(entry, error);
    }
  };
  const found = new Map<ConfigEntry, Relation[]>();
  // The entry's own run meets the same refusals, and reports them with its others.
  for (const entry of entries)
    await attempt(
      entry,
      async () => void found.set(entry, await findTables(session, tableChoice(entry), new Refusals())),
    );

  // Here each statement has a snapshot of its own, so the one that is exported is later than every lock.
  await job.begin(session, 'write');
  for (const [entry, tables] of found) {
    const lock = async (): Promise<void> => {
      await lockByName(session, tables);
      await lockByReading(session, tables);
    };
    await attempt(entry, () => inSavepoint(session, true, lock));
  }
  return failures;
}
