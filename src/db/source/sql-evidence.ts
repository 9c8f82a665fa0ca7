import { sql } from 'kysely';
import type { Column } from '../postgres/catalog.js';
import type { Session } from '../postgres/session.js';
import type { Sql } from '../postgres/sql.js';
import { setLocal } from '../postgres/transaction.js';
import { type ColumnSet, columnsOf, setOf } from '../../core/fds/column-set.js';
import { type CodedTable, CodedTableBuilder } from '../../core/fds/memory/coded-table.js';
import type { Evidence } from '../../core/fds/proving/evidence.js';
import { cellAt, type RowBatch, sliceRows } from '../../core/rows/row-batch.js';
import { groupingKey, hashIsAmong, MOST_HASHES, rowHash, varies } from './expressions.js';
import { ANY_TEXT, readText, rowsOf, selectList, type Source } from './source.js';

const CHUNK_CELLS = 500_000;
/** A class that would stretch a chunk this many times over is not fetched whole. */
const MAX_CHUNK_STRETCH = 4;
const COUNTEREXAMPLE_GROUPS = 500;
const COUNTEREXAMPLES_PER_GROUP = 4;
/** Larger groups would be sorted whole just to yield a few rows, so fewer of them are taken. */
const COUNTEREXAMPLE_SOURCE_ROWS = 50_000;

/**
 * Nearly every row is its own group in these queries, and then sorting takes half the time of hashing. They have no
 * join of their own, but a view may, and their LIMITs would tempt the planner into a nested loop there.
 */
export async function tuneForGrouping(session: Session): Promise<void> {
  const settings = { enable_hashagg: 'off', enable_nestloop: 'off', enable_partitionwise_aggregate: 'on' };
  await session.execute(`${setLocal(settings)};
    SELECT pg_catalog.set_config('work_mem', '64MB', true) FROM pg_catalog.pg_settings
    WHERE name = 'work_mem' AND setting::int < 65536`);
}

/** Those settings would slow the catalog queries that may follow in the same transaction. */
async function endGrouping(session: Session): Promise<void> {
  await session.execute(setLocal({ enable_hashagg: 'on', enable_nestloop: 'on' }));
}

/** Runs queries that `tuneForGrouping` suits. A failure ends the transaction, and its settings with it. */
export async function whileGrouping<T>(session: Session, work: () => Promise<T>): Promise<T> {
  await tuneForGrouping(session);
  const result = await work();
  await endGrouping(session);
  return result;
}

export function groupBy(columns: Column[]): Sql {
  return columns.length === 0 ? sql`GROUP BY ()` : sql`GROUP BY ${sql.join(columns.map(groupingKey))}`;
}

/** The sets of the source's columns that an index proves to be keys. */
export function knownKeysOf({ columns, uniqueKeys }: Source): ColumnSet[] {
  const names = columns.map(({ name }) => name);
  const keys = uniqueKeys.filter((key) => key.every((name) => names.includes(name)));
  return keys.map((key) => setOf(key.map((name) => names.indexOf(name))));
}

/** Answers the profiler with GROUP BY. No value is ever put in a query's text. */
export class SqlEvidence implements Evidence {
  readonly columnCount: number;
  readonly knownKeys: ColumnSet[];
  readonly concurrency: number;
  private readonly idle: Session[];

  /** `source` has the columns to profile. All `sessions` see its snapshot. */
  constructor(
    private readonly source: Source,
    readonly rowCount: number,
    sessions: Session[],
    private readonly onQuery: () => void,
  ) {
    this.columnCount = source.columns.length;
    this.knownKeys = knownKeysOf(source);
    this.concurrency = sessions.length;
    this.idle = [...sessions];
  }

  sample(rows: number): Promise<CodedTable> {
    const { source, rowCount } = this;
    const filter =
      rowCount > rows ? sql`WHERE pg_catalog.random() < ${sql.lit(rows / rowCount)}::pg_catalog.float8` : sql``;
    return this.fetch(sql`SELECT ${selectList(source.columns)} FROM ${rowsOf(source)} ${filter}`);
  }

  slice(rows: number, set: ColumnSet): Promise<CodedTable> {
    const { source, rowCount } = this;
    return this.fetch(sql`
      SELECT ${selectList(source.columns)} FROM ${rowsOf(source)}
      WHERE ${rowHash(this.columnsOf(set))} % ${sql.lit(Math.ceil(rowCount / rows))} = 0 LIMIT ${sql.lit(2 * rows)}`);
  }

  async repeatedRows(set: ColumnSet, limit: number, onRows: (rows: CodedTable) => Promise<void>): Promise<boolean> {
    const { source, columnCount } = this;
    const columns = this.columnsOf(set);
    const hash = rowHash(columns);
    // Sorting one number is quickest. Shards can only group by the columns themselves.
    const grouping = source.isLocal ? sql`GROUP BY 1` : groupBy(columns);
    // Either LIMIT, if it bites, leaves exactly 2 × groupLimit rows.
    const groupLimit = Math.min(MOST_HASHES, Math.ceil(limit / 2));
    const repeated = sql`
      SELECT ${hash} FROM ${rowsOf(source)} ${grouping} HAVING pg_catalog.count(*) > 1 LIMIT ${sql.lit(groupLimit)}`;
    const query = sql`
      SELECT ${selectList(source.columns)}, ${hash} FROM ${rowsOf(source)} WHERE ${hashIsAmong(hash, repeated)}
      ORDER BY ${sql.lit(columnCount + 1)} LIMIT ${sql.lit(2 * groupLimit)}`;

    const chunkRows = Math.ceil(CHUNK_CELLS / columnCount);
    let chunk = this.newTable();
    let total = 0;
    let whole = true;
    let lastHash: Buffer | undefined;
    for await (const batch of this.read(query, 1)) {
      total += batch.rowCount;
      let cut = 0;
      if (lastHash && chunk.rowCount >= chunkRows) {
        while (cut < batch.rowCount && cellAt(batch, cut, columnCount).equals(lastHash)) cut++;
        chunk.add(sliceRows(batch, 0, cut));
        if (cut < batch.rowCount || chunk.rowCount > MAX_CHUNK_STRETCH * chunkRows) {
          whole &&= cut < batch.rowCount;
          await onRows(chunk.build());
          chunk = this.newTable();
        }
      }
      chunk.add(sliceRows(batch, cut, batch.rowCount));
      lastHash = cellAt(batch, batch.rowCount - 1, columnCount);
    }
    await onRows(chunk.build());
    return whole && total < 2 * groupLimit;
  }

  counterexamples(lhs: ColumnSet, rhs?: ColumnSet): Promise<CodedTable> {
    const { source } = this;
    const left = this.columnsOf(lhs);
    const right = this.columnsOf(rhs ?? 0n);
    const refutes = rhs === undefined ? sql`pg_catalog.count(*) > 1` : sql.join(right.map(varies), sql` OR `);
    const groups = sql`
      SELECT hash FROM (
        SELECT hash, pg_catalog.sum(size) OVER (ORDER BY size ROWS UNBOUNDED PRECEDING) - size AS before FROM (
          SELECT ${rowHash(left)} AS hash, pg_catalog.count(*) AS size FROM ${rowsOf(source)}
          ${groupBy(left)} HAVING ${refutes} LIMIT ${sql.lit(COUNTEREXAMPLE_GROUPS)}) AS refuting) AS counted
      WHERE before < ${sql.lit(COUNTEREXAMPLE_SOURCE_ROWS)}`;
    // Of each group, take rows that differ on the right side: any two of those refute something.
    const distinct = rhs === undefined ? sql`` : sql`DISTINCT ON (${sql.join([...left, ...right].map(groupingKey))})`;
    const partition = left.length === 0 ? sql`` : sql`PARTITION BY ${sql.join(left.map(groupingKey))}`;
    const all = selectList(source.columns);
    return this.fetch(sql`
      SELECT ${all} FROM (
        SELECT *, pg_catalog.row_number() OVER (${partition}) AS _f2_place FROM (
          SELECT ${distinct} ${all} FROM ${rowsOf(source)}
          WHERE ${hashIsAmong(rowHash(left), groups)}) AS differing) AS numbered
      WHERE _f2_place <= ${sql.lit(COUNTEREXAMPLES_PER_GROUP)}`);
  }

  private columnsOf(set: ColumnSet): Column[] {
    return columnsOf(set).map((index) => this.source.columns[index]!);
  }

  private newTable(): CodedTableBuilder {
    return new CodedTableBuilder([...this.source.columns.keys()]);
  }

  private async fetch(query: Sql): Promise<CodedTable> {
    const table = this.newTable();
    for await (const batch of this.read(query, 0)) table.add(batch);
    return table.build();
  }

  private async *read(query: Sql, extraCells: number): AsyncGenerator<RowBatch> {
    const session = this.idle.pop()!;
    this.onQuery();
    try {
      yield* readText({ ...this.source, session }, query, extraCells, ANY_TEXT);
    } finally {
      this.idle.push(session);
    }
  }
}
