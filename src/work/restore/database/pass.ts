import type { F2Error } from '../../../core/errors.js';
import type { SchemaDefinition, SchemaObject } from '../../../core/format/manifest/schema-definition.js';
import { labelOfObject } from '../../../db/ddl/database/compare.js';
import { isTableNamed } from '../../../db/ddl/database/select.js';
import { attempt, runAll } from '../../../db/ddl/replay.js';
import type { Job } from '../../../db/job/job.js';
import { parseStatements } from '../../../db/postgres/parser.js';
import type { Session } from '../../../db/postgres/session.js';
import { type Settings, withSettings } from '../../../db/postgres/transaction.js';
import type { Builder } from '../engine/builder.js';
import { type Cause, causeOf } from '../engine/omissions.js';
import { Restoration } from '../engine/restoration.js';
import { simplifyColumns, omitFunctionSettings, leaveOutFailing, makePlainTable, stepsOfTable } from './fallbacks.js';
import { revokeAutomaticGrants, suspendDefaultPrivileges } from './automatic-grants.js';
import type { Remainder } from './existing-objects.js';
import { inheritExistingChecks } from '../rows/existing-table.js';
import { type Filling, refuseUnlessPlainHelps } from '../rows/fill-table.js';
import { fillTables } from '../rows/fill-tables.js';
import { refuseTakenNames } from '../refusals.js';
import { createRoles, type RolePlan } from './roles.js';
import { positionNewSequences } from '../rows/sequences.js';

// A record's objects and rows, made in one pass. A pass that finds what cannot be made is undone, and the next does without it.

export interface Plan extends Remainder {
  fillings: Filling[];
  threads: number;
  /** The sequences that the database had before. */
  oldSequences: Set<string>;
  roles?: RolePlan;
  /** Runs once the tables are made. */
  beforeRows?: () => Promise<void>;
}

/** By the first step of each view that an earlier pass could not finish: why. */
type UnfinishedViews = Map<SchemaObject, Cause>;

/** They come last, so that they act on nothing here. */
const LAST_KINDS = [['DEFAULT ACL', 'DATABASE'], ['EVENT TRIGGER']];

/** A setting may name what is not there yet, or what this server or this role does not have. */
async function takeSourceSettings(restoration: Restoration, { origin }: SchemaDefinition): Promise<void> {
  const { session, surroundings } = restoration;
  const all = origin?.settings ?? {};
  const works = async (settings: Settings): Promise<boolean> =>
    !(await attempt(session, () => withSettings(session, settings, () => Promise.resolve())));
  const settings = (await works(all)) ? all : {};
  if (settings !== all)
    for (const [name, value] of Object.entries(all)) if (await works({ [name]: value })) settings[name] = value;
  restoration.surroundings = { ...surroundings, settings };
}

/** A view that is made in two steps would answer with a row of NULLs after the first alone. */
async function findUnfinishedViews({ made, failing }: Builder): Promise<[SchemaObject, Cause][]> {
  const viewIn = async ({ sql: text }: SchemaObject, replaces: boolean): Promise<string | undefined> => {
    const { view, replace = false } = (await parseStatements(text))[0]?.node.ViewStmt ?? {};
    return view && replace === replaces ? JSON.stringify([view.schemaname, view.relname]) : undefined;
  };
  const unfinished: [SchemaObject, Cause][] = [];
  for (const [object, error] of failing) {
    const view = await viewIn(object, true);
    for (const outline of view === undefined ? [] : made.filter(({ kind }) => kind === 'VIEW'))
      if ((await viewIn(outline, false)) === view) unfinished.push([outline, causeOf(error)]);
  }
  return unfinished;
}

/** Returns the objects that plain tables stand for. */
async function makeTables(restoration: Restoration, plan: Plan, views: UnfinishedViews): Promise<SchemaObject[]> {
  const { builder, omissions } = restoration;
  const { beforeRows } = plan.definition;
  const tables = plan.fillings.filter(({ whyPlain }) => whyPlain !== undefined);
  const skipped = new Set([...views.keys(), ...tables.flatMap(({ table }) => stepsOfTable(beforeRows, table))]);
  for (const [outline, cause] of views) omissions.leaveOut(outline, cause);
  await restoration.make(
    beforeRows.filter((object) => !skipped.has(object)),
    true,
  );
  refuseTakenNames(builder);
  return restoration.build(async () => {
    const plain: SchemaObject[] = [];
    for (const filling of tables) plain.push(await makePlainTable(restoration, beforeRows, filling));
    if ((await omitFunctionSettings(restoration)) || tables.length > 0) await builder.retry();
    await simplifyColumns(restoration, beforeRows);
    return plain;
  });
}

/** Returns false if it has found a table or a view that must be done without. */
async function runPass(restoration: Restoration, plan: Plan, views: UnfinishedViews): Promise<boolean> {
  const { session, builder, omissions } = restoration;
  const { definition, fillings } = plan;
  for (const { object, statements, ...cause } of plan.differing)
    omissions.leavePart(object, statements, cause, `The ${labelOfObject(object)}: ${cause.reason}.`);
  const borrowedRoles = plan.roles ? await createRoles(restoration, plan.roles) : [];
  await takeSourceSettings(restoration, definition);
  const resumeDefaults = await suspendDefaultPrivileges(session, restoration.surroundings);
  const plain = await makeTables(restoration, plan, views);
  await takeSourceSettings(restoration, definition);
  await plan.beforeRows?.();

  const { failures, largeObjects } = await fillTables(restoration, definition, fillings, plan.threads);
  // A broken foreign key may only follow from another table's failure.
  const followsAnother = ([, { sqlState }]: [Filling, F2Error]): number => Number(sqlState === '23503');
  for (const [filling, error] of [...failures].sort((a, b) => followsAnother(a) - followsAnother(b))) {
    refuseUnlessPlainHelps(filling, error);
    const [, cause = error] = [...builder.failing].find(([object]) => isTableNamed(object, filling.table)) ?? [];
    filling.whyPlain = cause.problem;
  }
  if (failures.size > 0) return false;

  await inheritExistingChecks(restoration, definition);
  await restoration.makeAfterRows(definition.afterRows.filter(({ kind }) => !LAST_KINDS.flat().includes(kind)));
  refuseTakenNames(builder);
  await revokeAutomaticGrants(restoration);
  await positionNewSequences(session, plan);
  const loaded = fillings.flatMap(({ table, outcome }) => (outcome === 'loaded' ? table : []));
  await restoration.finish(loaded, /^/, [...plan.adopted, ...plain, ...largeObjects]);
  const unfinished = await findUnfinishedViews(builder);
  for (const [outline, cause] of unfinished) views.set(outline, cause);
  if (unfinished.length > 0) return false;

  await restoration.build(async () => {
    await runAll(session, resumeDefaults);
    for (const kinds of LAST_KINDS) {
      await builder.make(definition.afterRows.filter(({ kind }) => kinds.includes(kind)));
      await builder.giveAccess();
    }
    await leaveOutFailing(restoration);
    await runAll(session, borrowedRoles);
  });
  return true;
}

/** The session is in a write transaction, which the caller commits. */
export async function runPasses(job: Job, session: Session, plan: Plan): Promise<Restoration> {
  const { searchPath, populated } = plan.definition;
  const views: UnfinishedViews = new Map();
  await session.execute('SAVEPOINT f2_restore');
  for (;;) {
    const restoration = new Restoration(job, session, { schemas: searchPath }, populated);
    if (await runPass(restoration, plan, views)) return restoration;
    await session.execute('ROLLBACK TO f2_restore');
  }
}
