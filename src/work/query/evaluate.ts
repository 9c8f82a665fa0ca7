import { excludedParts } from '../../core/format/manifest/settings-schema.js';
import { listSome } from '../../core/limits.js';
import { isRejection } from '../../db/ddl/replay.js';
import { wordOf } from '../../db/postgres/parser.js';
import { displayName } from '../../db/postgres/sql.js';
import { correlatedColumns } from './plan/lookups.js';
import { PlanTree } from './plan/plan-tree.js';
import { provideHiddenReads } from './rows/try-out.js';
import { RowLoader, type TableRead } from './rows/load-rows.js';
import { Narrowing } from './rows/narrowing.js';
import type { HeldTable, Prober, Settings, StoreAccess, Workspace } from './rows/workspace.js';
import { hiddenFamily, unsupported } from './sql/sql-text.js';
import type { Facts } from './sql/statement-facts.js';

// The evaluator of `query` and `serve`: it gives a workspace the rows that a statement needs. PostgreSQL then runs it.

export interface Reading {
  facts: Facts;
  prober: Prober;
  /** False for CALL, which EXPLAIN does not take. */
  hasPlan: boolean;
  /** Whether `tableoid` would mislead. */
  refusesTableOid: boolean;
}

/** What it took to give a statement its rows, and how to run it. */
export interface Provision {
  reads: Map<HeldTable, TableRead>;
  settings: Settings;
  /** About rows of the source that it does not get. */
  warnings: string[];
}

/** Over no more rows than these, even the worst join ends soon. */
const MOST_ROWS_FOR_LOOPS = 5000;

/** They tell where a row lies and who wrote it, which is not stored. */
const PHYSICAL_COLUMNS = ['ctid', 'xmin', 'xmax', 'cmin', 'cmax'];

/** A plan of scans and hash joins shows each condition once, where it applies. Its constants read back under any DateStyle. */
const PLAINEST_PLAN = {
  enable_seqscan: 'on',
  enable_hashjoin: 'on',
  enable_indexscan: 'off',
  enable_indexonlyscan: 'off',
  enable_bitmapscan: 'off',
  enable_mergejoin: 'off',
  enable_nestloop: 'off',
  enable_partitionwise_join: 'off',
  enable_partitionwise_aggregate: 'off',
  max_parallel_workers_per_gather: '0',
  plan_cache_mode: 'force_custom_plan',
  jit: 'off',
  DateStyle: 'ISO',
  extra_float_digits: '3',
};

export async function explain(
  { parser }: Pick<Workspace, 'parser'>,
  prober: Prober,
  settings: Settings = PLAINEST_PLAN,
): Promise<PlanTree> {
  const { rows } = await prober.run('EXPLAIN (VERBOSE, COSTS off, FORMAT json) ', settings);
  return new PlanTree(parser, rows[0]![0]!);
}

function refuseSystemColumns(workspace: Workspace, { facts, refusesTableOid }: Reading, plan?: PlanTree): void {
  const named = [...PHYSICAL_COLUMNS, ...(refusesTableOid ? ['tableoid'] : [])].filter((name) => facts.words.has(name));
  if (named.length === 0) return;
  const scanned = plan?.scans.flatMap((scan) =>
    workspace.tableOf(scan.relation) ? (workspace.parser.tokens(plan.textOf(scan)) ?? []).map(wordOf) : [],
  );
  const used = named.find((name) => facts.hasHiddenReads || scanned?.includes(name));
  if (used !== undefined)
    throw unsupported(
      `The system column ${used} of a stored table is not stored.`,
      used === 'tableoid' ? 'tableoid::regclass works where the role may create a database.' : 'Use a key instead.',
    );
}

function refuseFamilyNames({ reachable }: Workspace, { words, usesOnly }: Facts): void {
  if (!usesOnly && !words.has('tableoid')) return;
  const table = [...reachable.values()].find(({ hidesFamily, relation }) => hidesFamily && words.has(relation.name));
  if (table) throw hiddenFamily(table.relation);
}

function warningsOf({ manifest: { source, settings } }: HeldTable): string[] {
  const excluded = excludedParts(settings);
  return [
    settings.where === undefined
      ? []
      : `${displayName(source)} was encrypted with --where, so only those rows are read.`,
    excluded.length === 0 ? [] : `The rows of ${listSome(excluded)} were excluded, so they are not read.`,
  ].flat();
}

/** `plan` is the statement's, if the caller has it already. */
export async function provideRows(
  workspace: Workspace,
  store: StoreAccess,
  reading: Reading,
  plan?: PlanTree,
): Promise<Provision> {
  const { facts, prober, hasPlan } = reading;
  const loader = new RowLoader(workspace, store);
  const isTriedOut = facts.hasHiddenReads && workspace.reachable.size > 0;
  const tryOut = (): Promise<void> =>
    provideHiddenReads(workspace, prober, loader, hasPlan ? 'EXPLAIN (ANALYZE, TIMING off) ' : '');
  if (hasPlan)
    plan ??= await explain(workspace, prober).catch(async (error: unknown) => {
      // The planner runs a function that claims to be immutable, which may fail for lack of rows.
      if (!isTriedOut || !isRejection(error, /^(?!42)/)) throw error;
      await tryOut();
      return explain(workspace, prober);
    });
  refuseSystemColumns(workspace, reading, plan);
  refuseFamilyNames(workspace, facts);
  if (plan) await new Narrowing(workspace, store, loader, plan, facts, prober).provideAll();
  for (const scan of facts.renamesColumns ? [] : (plan?.scans ?? [])) {
    const table = workspace.tableOf(scan.relation);
    if (table) await loader.index(table, scan.relation, correlatedColumns(scan));
  }
  if (isTriedOut && facts.eludesTries) for (const table of workspace.reachable.values()) await loader.loadWhole(table);
  if (isTriedOut) await tryOut();
  const scanned = plan?.scans.flatMap(({ relation }) => workspace.tableOf(relation) ?? []) ?? [];
  // Statistics would hold plaintext. Without them the planner may expect one row where there are thousands.
  const mayNeverEnd =
    plan?.hasJoin &&
    scanned.some(({ rowCount }) => rowCount > MOST_ROWS_FOR_LOOPS) &&
    (await explain(workspace, prober, {})).rescansWhole;
  return {
    reads: loader.reads,
    settings: mayNeverEnd ? { enable_nestloop: 'off' } : {},
    warnings: [...new Set([...scanned, ...loader.reads.keys()])].flatMap(warningsOf),
  };
}
