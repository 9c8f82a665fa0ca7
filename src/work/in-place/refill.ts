import { F2Error } from '../../core/errors.js';
import { listFamily } from '../../db/ddl/family.js';
import { type Surroundings, untilSettled } from '../../db/ddl/replay.js';
import type { Job } from '../../db/job/job.js';
import { requireTable } from '../../db/postgres/catalog.js';
import { restoreAccess } from '../../db/postgres/grants.js';
import { displayName, type TableName } from '../../db/postgres/sql.js';
import type { Stored } from '../read/read-stored.js';
import { recoverRows } from '../read/recover-rows.js';
import { attemptLoad, loadRows, readsAsStored } from '../restore/engine/load-rows.js';
import type { Restoration } from '../restore/engine/restoration.js';
import { about } from './put-back.js';
import { listCatchAlls, setLogged } from './unpublished.js';

// Giving the tables that have come back their rows.

export const OTHER_WAY = 'The table is still encrypted and whole. Mend that, or take its rows out with --into.';

export interface Refill {
  job: Job;
  table: TableName;
  /** The ciphertext, under another name. */
  stored: Stored;
}

/** Loads the rows, and reads them back: the ciphertext is about to go. */
function refill(
  { job, table, stored }: Refill,
  surroundings: Surroundings,
  threads: number,
): Promise<F2Error | undefined> {
  const { session } = stored;
  return job.turn(async () => {
    const load = {
      job,
      table,
      version: stored,
      spool: await recoverRows(job, stored, threads, false),
      surroundings,
      freeze: true,
    };
    const family = await listFamily(session, [(await requireTable(session, table)).oid]);
    // Subscribers still have these rows.
    const isPublished =
      (
        await listCatchAlls(
          session,
          family.map(({ schema }) => schema),
        )
      ).length > 0;
    const hidden = family.filter(({ kind, persistence }) => isPublished && kind === 'r' && persistence === 'p');
    return attemptLoad(session, table, async () => {
      await setLogged(session, hidden, false);
      const loaded = await loadRows(session, load);
      await setLogged(session, hidden, true);
      return readsAsStored(load, loaded);
    });
  });
}

/** Call it under the catalog's search path. */
export async function refillAll(restoration: Restoration, refills: Refill[], threads: number): Promise<void> {
  const { session, surroundings } = restoration;
  // A view is filled as its owner, who needs the loaded tables' grants.
  const previewViews = async (failing: Refill[]): Promise<boolean> => {
    const grants = refills.flatMap((each) => (failing.includes(each) ? [] : each.stored.manifest.definition!.access));
    await restoration.build(() => restoreAccess(session, grants));
    return restoration.previewViews();
  };
  const lift = (failing: Refill[]): Promise<boolean> => restoration.liftConstraints(failing.map(({ table }) => table));
  const failures = await untilSettled(refills, (each) => refill(each, surroundings, threads), [
    previewViews,
    lift,
    previewViews,
  ]);
  for (const [{ table }, error] of failures) {
    if (error.code !== 'READ_BACK_FAILED') about(`table ${displayName(table)}`)(error);
    const problem = `${error.problem} A column's type or a generated column's function has changed.`;
    throw new F2Error('mismatch', error.code, problem, OTHER_WAY);
  }
}
