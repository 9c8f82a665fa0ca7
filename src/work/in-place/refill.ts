import { listFamily } from '../../db/ddl/family.js';
import { asOwnCode, restoreAccess, runAll, type Surroundings, untilSettled } from '../../db/ddl/replay.js';
import { F2Error } from '../../core/errors.js';
import { requireTable } from '../../db/postgres/catalog.js';
import { displayName, type TableName } from '../../db/postgres/sql.js';
import type { Job } from '../../db/job/job.js';
import type { Stored } from '../read/read-stored.js';
import { recoverRows } from '../read/recover-rows.js';
import { liftChecks, type LiftedCheck } from '../restore/load-table/lifted-checks.js';
import { attemptLoad, loadRows, readsAsStored } from '../restore/load-table/load-rows.js';
import { about, addConstraint, type Comeback } from './put-back.js';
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
export async function refillAll(
  job: Job,
  refills: Refill[],
  comeback: Comeback,
  surroundings: Surroundings,
  threads: number,
): Promise<void> {
  const { session } = refills[0]!.stored;
  const lifted: LiftedCheck[] = [];
  const bringForward = (failing: Refill[] = []): Promise<boolean> =>
    asOwnCode(session, surroundings, async () => {
      for (const { stored } of refills.filter((each) => !failing.includes(each)))
        await restoreAccess(session, stored.manifest.definition!.access);
      await comeback.bringForward();
      await comeback.refreshViews();
      return true;
    });
  const lift = async (failing: Refill[]): Promise<boolean> =>
    lifted.push(
      ...(await liftChecks(
        session,
        failing.map(({ table }) => table),
        surroundings,
      )),
    ) > 0;
  for (const [{ table }, error] of await untilSettled(refills, (each) => refill(each, surroundings, threads), [
    bringForward,
    lift,
  ])) {
    if (error.code !== 'READ_BACK_FAILED') about(`table ${displayName(table)}`)(error);
    throw new F2Error(
      'mismatch',
      error.code,
      `${error.problem} A column's type or a generated column's function has changed.`,
      OTHER_WAY,
    );
  }
  if (lifted.length > 0) await bringForward();
  await asOwnCode(session, surroundings, async () => {
    for (const { name, add, comments } of lifted) {
      // A domain that is used within an array can take a constraint only as NOT VALID.
      await addConstraint(job, session, `the constraint ${name}`, add, /^(23|0A000)/).catch(about(name));
      await runAll(session, comments);
    }
  });
}
