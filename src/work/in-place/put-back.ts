// Creating the parts that were set aside, and the stand-ins of those that still wait.
import { sql } from 'kysely';
import { keepShape } from '../../db/ddl/keep-shape.js';
import { attempt, isRejection, refreshAll, restoreAccess, runAll, untilSettled } from '../../db/ddl/replay.js';
import { F2Error } from '../../core/errors.js';
import type { Part, StandIn } from '../../core/format/manifest/definition-schema.js';
import type { Session } from '../../db/postgres/session.js';
import { displayName, type TableName } from '../../db/postgres/sql.js';
import type { Job } from '../../db/job/job.js';

type Warner = Pick<Job, 'warn'>;

const BROKEN_BY_ROWS = /^(23503|23514)$/;
/** Before version 18, a partitioned table's foreign key cannot be NOT VALID. */
const UNSUPPORTED = /^(42809|0A000)$/;
const NO_SUCH_OBJECT = /^(42P01|42703|42704|42883|3F000)$/;

export async function holds(session: Session, query: string): Promise<boolean> {
  return (await session.query(sql.raw(query))).length > 0;
}

/** The warning is all that is left of it. */
export function warnLeftOut(job: Warner, { label, statements, standIn }: Part, why: string): void {
  const steps = [...(standIn?.drop ?? []), ...statements].map((step) => step.replaceAll(/\s*\n\s*/g, ' '));
  job.warn(`Not put back: ${label}. ${why} Keep this, which creates it: ${steps.join('; ')};`);
}

/** Rows that were written meanwhile must not keep a table encrypted. Returns false if the constraint is left out. */
export async function addConstraint(
  job: Warner,
  session: Session,
  label: string,
  add: string,
  broken = BROKEN_BY_ROWS,
): Promise<boolean> {
  if (!(await attempt(session, () => runAll(session, [add]), broken))) return true;
  if (await attempt(session, `${add} NOT VALID`, UNSUPPORTED)) return false;
  job.warn(
    `Rows now break ${label}, so it is back as NOT VALID. Mend them, and run ALTER TABLE … VALIDATE CONSTRAINT.`,
  );
  return true;
}

/** Only if it is `lenient` may a constraint come back NOT VALID. */
async function create(job: Warner, session: Session, part: Part, lenient: boolean): Promise<void> {
  const { label, unless, standIn, statements, access } = part;
  const mayNotHold = lenient && part.mayNotHold;
  if (unless !== undefined && (await holds(session, unless))) return;
  if (standIn && (await holds(session, standIn.probe))) await runAll(session, standIn.drop);
  if (mayNotHold && !(await addConstraint(job, session, label, statements[0]!))) {
    const why = 'Rows now break it, and here only partitions, which have it, can have it NOT VALID. Mend the rows.';
    warnLeftOut(job, part, why);
    return;
  }
  for (const statement of statements.slice(mayNotHold ? 1 : 0)) await runAll(session, [statement]);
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

/** Brings tables and parts back. What fails is tried again, since a function's body may need anything. Use it within `asOwnCode`. */
export class Comeback {
  private pending: Part[];
  private readonly created: Part[] = [];

  constructor(
    private readonly job: Warner,
    private readonly session: Session,
    parts: Part[],
  ) {
    this.pending = parts;
  }

  /** Runs each table's statements, all or none. */
  async runForTables(tables: TableName[], statementsOf: (index: number) => string[]): Promise<void> {
    const run = (index: number): Promise<F2Error | undefined> =>
      attempt(this.session, () => runAll(this.session, statementsOf(index).map(keepShape)));
    for (const [index, error] of await untilSettled(tables.keys(), run, [() => this.bringForward()]))
      about(`table ${displayName(tables[index]!)}`)(error);
  }

  /** Makes the views and functions that can be made already. Returns whether there were any. */
  async bringForward(): Promise<boolean> {
    const before = this.created.length;
    await this.create(this.pending.filter(({ access, unless }) => access && unless === undefined));
    return this.created.length > before;
  }

  /** Makes what can be made as it was, and keeps the rest for `settle`. */
  async create(parts = this.pending): Promise<void> {
    const failures = await untilSettled(parts, (part) =>
      attempt(this.session, () => create(this.job, this.session, part, false)),
    );
    const made = new Set(parts.filter((part) => !failures.has(part)));
    this.created.push(...made);
    this.pending = this.pending.filter((part) => !made.has(part));
  }

  /** Another object's loss is no reason to keep rows encrypted: a dependent that names one is left out. Returns whether any was left to do. */
  async settle(): Promise<boolean> {
    const rest = this.pending.splice(0);
    for (const part of rest) {
      const work = (): Promise<void> => create(this.job, this.session, part, true);
      const refusal = await (part.isOutside ? attempt(this.session, work, NO_SUCH_OBJECT) : work()).catch(
        about(part.label),
      );
      if (refusal) warnLeftOut(this.job, part, refusal.problem);
      else this.created.push(part);
    }
    return rest.length > 0;
  }

  /** Returns a warning for each view that stays empty. */
  async refreshViews(): Promise<string[]> {
    const views = this.created.filter(({ refresh }) => refresh);
    const failures = await refreshAll(
      this.session,
      views.map(({ refresh }) => refresh!),
    );
    return views.flatMap(({ label, refresh }) => {
      const problem = failures.get(refresh!)?.problem;
      return problem === undefined ? [] : `The ${label} is back, but empty. ${problem} Mend that, and run ${refresh!}.`;
    });
  }
}

export async function placeStandIn(session: Session, { probe, create: statements, access }: StandIn): Promise<void> {
  if (!(await holds(session, probe))) await runAll(session, statements);
  await restoreAccess(session, [access]);
}
