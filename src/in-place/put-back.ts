// Creating the parts that were set aside, and the stand-ins of those that still wait.
import { sql } from 'kysely';
import { isRejection, restoreAccess, runAll } from '../definition/replay.js';
import { F2Error } from '../errors.js';
import type { Part, StandIn } from '../manifest/definition-schema.js';
import type { Session } from '../postgres/session.js';
import { inSavepoint } from '../postgres/transaction.js';
import type { Job } from '../runtime/job.js';

type Warner = Pick<Job, 'warn'>;

const BROKEN_BY_ROWS = /^(23503|23514)$/;
/** Before version 18, a partitioned table's foreign key cannot be NOT VALID. */
const UNSUPPORTED = /^(42809|0A000)$/;
const NO_SUCH_OBJECT = /^(42P01|42703|42704|42883|3F000)$/;

export async function holds(session: Session, query: string): Promise<boolean> {
  return (await session.query(sql.raw(query))).length > 0;
}

/** The server's refusal, if `work` met one of these, and was undone. */
async function refusalOf(session: Session, states: RegExp, work: () => Promise<void>): Promise<F2Error | undefined> {
  try {
    await inSavepoint(session, true, work);
    return undefined;
  } catch (error) {
    if (!isRejection(error, states)) throw error;
    return error;
  }
}

/** The warning is all that is left of it. */
export function warnLeftOut(job: Warner, { label, statements, standIn }: Part, why: string): void {
  const steps = [...(standIn?.drop ?? []), ...statements].map((step) => step.replaceAll(/\s*\n\s*/g, ' '));
  job.warn(`Not put back: ${label}. ${why} Keep this, which creates it: ${steps.join('; ')};`);
}

/** Rows that were written meanwhile must not keep a table encrypted. Returns false if the constraint is left out. */
async function addConstraint(job: Warner, session: Session, label: string, add: string): Promise<boolean> {
  if (!(await refusalOf(session, BROKEN_BY_ROWS, () => session.execute(add)))) return true;
  if (await refusalOf(session, UNSUPPORTED, () => session.execute(`${add} NOT VALID`))) return false;
  job.warn(
    `Rows now break ${label}, so it is back as NOT VALID. Mend them, and run ALTER TABLE … VALIDATE CONSTRAINT.`,
  );
  return true;
}

async function create(job: Warner, session: Session, part: Part): Promise<void> {
  const { label, unless, standIn, mayNotHold, statements, access } = part;
  if (unless !== undefined && (await holds(session, unless))) return;
  if (standIn && (await holds(session, standIn.probe))) await runAll(session, standIn.drop);
  if (mayNotHold && !(await addConstraint(job, session, label, statements[0]!))) {
    const why = 'Rows now break it, and here only partitions, which have it, can have it NOT VALID. Mend the rows.';
    warnLeftOut(job, part, why);
    return;
  }
  await runAll(session, statements.slice(mayNotHold ? 1 : 0));
  await restoreAccess(session, [access]);
}

/** Names the part in a refusal by the server. */
export function about(label: string): (error: unknown) => never {
  return (error) => {
    if (!isRejection(error)) throw error;
    const named = new F2Error(error.kind, error.code, `At ${label}: ${error.problem}`, error.remedy);
    throw Object.assign(named, { sqlState: error.sqlState });
  };
}

/** Another object's loss is no reason to keep rows encrypted: a dependent that names one is left out. Returns the rest. */
export async function putBack(job: Warner, session: Session, parts: Part[]): Promise<Part[]> {
  const created: Part[] = [];
  for (const part of parts) {
    const work = (): Promise<void> => create(job, session, part);
    const refusal = await (part.isOutside ? refusalOf(session, NO_SUCH_OBJECT, work) : work()).catch(about(part.label));
    if (refusal) warnLeftOut(job, part, refusal.problem);
    else created.push(part);
  }
  return created;
}

/** A view is refreshed as its owner, so the tables must have their grants by now, and policies may apply. */
export async function refreshViews(job: Warner, session: Session, created: Part[]): Promise<void> {
  await session.execute('SET LOCAL row_security = on');
  for (const { label, refresh } of created) {
    const refusal = refresh && (await refusalOf(session, /./, () => session.execute(refresh)));
    if (refusal) job.warn(`The ${label} is back, but empty. ${refusal.problem} Mend that, and run ${refresh}.`);
  }
  await session.execute('SET LOCAL row_security = off');
}

export async function placeStandIn(session: Session, { probe, create: statements, access }: StandIn): Promise<void> {
  if (!(await holds(session, probe))) await runAll(session, statements);
  await restoreAccess(session, [access]);
}
