import { sql } from 'kysely';
import { expect, it, vi } from 'vitest';
import { compile, type Sql } from '../../../src/db/postgres/sql.js';
import { runJob } from '../../../src/db/job/job.js';
import { schemeSettings } from '../../../src/db/job/settings.js';
import { queryClasses } from '../../../src/db/source/class-query.js';
import { findTable, openTable } from '../../../src/db/source/open-table.js';
import { SqlEvidence, tuneForGrouping } from '../../../src/db/source/sql-evidence.js';
import { createDatabase } from '../../support/database.js';

const owner = await createDatabase('plans');

interface PlanNode {
  'Node Type': string;
  'Parent Relationship'?: string;
  Plans?: PlanNode[];
}
const nodesOf = (node: PlanNode): PlanNode[] => [node, ...(node.Plans ?? []).flatMap(nodesOf)];

/** Each of these reads its input once, or sorts it. */
const AT_MOST_N_LOG_N =
  /^((Seq|Index|Index Only|Subquery) Scan|(Incremental )?Sort|(Merge )?Append|Aggregate|WindowAgg|Unique|Limit|ProjectSet|Result)$/;

/** The plan of each kind of query that profiling sends, for each kind of column set. */
function plansFor(table: string, rowCount: number) {
  return runJob({ source: owner.url }, async (job) => {
    const { source } = await openTable(job, await findTable(job, table), schemeSettings({}));
    const { session, columns } = source;
    await tuneForGrouping(session);
    const [copies, cursors] = [vi.spyOn(session, 'copyOut'), vi.spyOn(session, 'cursor')];
    const evidence = new SqlEvidence(source, rowCount, [session], () => undefined);
    await evidence.sample(20_000);
    for (const set of [0b0000n, 0b0001n, 0b0010n, 0b0110n, 0b0111n]) {
      await evidence.slice(20_000, set);
      await evidence.repeatedRows(set, rowCount / 8, async () => undefined);
      await evidence.counterexamples(set);
      await evidence.counterexamples(set, 0b1000n);
    }
    for (const limit of [10_000, Infinity]) await queryClasses(source, columns.slice(1), limit, 100);

    const inCopy = (copy: Sql) => sql.raw(/^COPY \(([^]*)\) TO STDOUT/.exec(compile(copy).sql)![1]);
    const queries = [...copies.mock.calls.map(([copy]) => inCopy(copy)), ...cursors.mock.calls.map(([query]) => query)];
    const plans: PlanNode[] = [];
    for (const query of queries) {
      const explain = sql<{ 'QUERY PLAN': { Plan: PlanNode }[] }>`EXPLAIN (FORMAT JSON) ${query}`;
      plans.push((await session.one(explain))['QUERY PLAN'][0].Plan);
    }
    return plans;
  });
}

it.each([1e7, 1e8, 1e9, 1e10, undefined])(
  'no plan is worse than a sort when the statistics claim %s rows',
  async (rows) => {
    await owner.run(`
    DROP TABLE IF EXISTS plain, parted;
    CREATE TABLE plain (id int PRIMARY KEY, note text, day date, extra json) WITH (autovacuum_enabled = off);
    CREATE TABLE parted (LIKE plain) PARTITION BY HASH (id);
    CREATE TABLE part0 PARTITION OF parted FOR VALUES WITH (MODULUS 2, REMAINDER 0) WITH (autovacuum_enabled = off);
    CREATE TABLE part1 PARTITION OF parted FOR VALUES WITH (MODULUS 2, REMAINDER 1) WITH (autovacuum_enabled = off);
    INSERT INTO plain SELECT n, md5((n % 199)::text), date '2020-01-01' + n % 7, '{}' FROM generate_series(1, 200) AS n;
    INSERT INTO parted TABLE plain`);
    if (rows) {
      await owner.run(`ANALYZE plain, parted;
      UPDATE pg_class SET reltuples = ${rows} WHERE relname IN ('plain', 'part0', 'part1')`);
      const [{ Plan }] = (await owner.value('EXPLAIN (FORMAT JSON) TABLE plain')) as {
        Plan: { 'Plan Rows': number };
      }[];
      expect(Plan['Plan Rows']).toBe(rows);
    }
    for (const table of ['plain', 'parted']) {
      const plans = await plansFor(table, rows ?? 1e7);
      expect(plans).toHaveLength(23);
      for (const node of plans.flatMap(nodesOf)) {
        expect(node['Node Type']).toMatch(AT_MOST_N_LOG_N);
        // Unlike an InitPlan, it may run once for each row.
        expect(node['Parent Relationship']).not.toBe('SubPlan');
      }
    }
  },
);
