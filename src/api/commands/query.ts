import type { Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { placeNewTable } from '../../db/ddl/plain-table.js';
import { invalidOption } from '../../core/errors.js';
import { parseTableName } from '../../db/postgres/names.js';
import { displayName } from '../../db/postgres/sql.js';
import { commitWork } from '../../db/postgres/transaction.js';
import { runJob } from '../../db/job/job.js';
import { loadKey } from '../../db/job/load-key.js';
import type {
  AsOfOptions,
  EngineOptions,
  JobOptions,
  JobReport,
  KeyOptions,
  TableOptions,
} from '../../db/job/options.js';
import { engineSettings } from '../../db/job/settings.js';
import { namingOf } from '../../db/provider/target-name.js';
import { Answer } from '../../work/query/answer.js';
import { runQuery, type TableRead } from '../../work/query/run-query.js';

export interface QueryOptions
  extends JobOptions, KeyOptions, AsOfOptions, Pick<TableOptions, 'targetSchema'>, Pick<EngineOptions, 'jobs'> {
  /** One SELECT. A name that is stored means the stored version, and any other the source's live table. */
  sql: string;
  /** For `$1` and so on, as text. */
  params?: (string | number | bigint | boolean | null)[];
  /** False reads whole tables, and so shows the provider nothing of which rows are wanted. */
  index?: boolean;
  /** A new table in the source database for the answer, in place of `rows`. */
  into?: string;
  /** A stream for the answer as CSV, in place of `rows`. It is left open. */
  output?: Writable;
}

export interface QueryResult extends JobReport {
  columns: string[];
  /** In SQL. */
  types: string[];
  /** Each value as PostgreSQL prints it. */
  rows: (string | null)[][];
  rowCount: number;
  read: TableRead[];
  /** The table that holds the answer. */
  into?: string;
}

/** Answers a SELECT over stored tables as PostgreSQL would have on their plaintext. Nothing of it reaches the provider or the ledger. */
export function query(options: QueryOptions): Promise<QueryResult> {
  return runJob(options, async (job) => {
    const { sql: text, params = [], index: useIndexes = true, into, output } = options;
    if (typeof text !== 'string') throw invalidOption('No query is given.', 'Give one SELECT as the option sql.');
    if (into !== undefined && output)
      throw invalidOption('The answer can go to one place only.', 'Give --into or --csv.');
    const values = params.map((value) => (value === null ? null : String(value)));
    const request = {
      text,
      values,
      useIndexes,
      asOf: options.asOf,
      naming: namingOf(options),
      threads: engineSettings(options).jobs,
      key: await loadKey(job, options),
    };
    const source = await job.connect('source');
    const table = into === undefined ? undefined : await placeNewTable(source, parseTableName(into));
    const answer = job.own(new Answer());
    const read = await runQuery(job, source, request, answer);
    if (table) {
      await job.begin(source, 'write');
      await answer.intoTable(source, table);
      await commitWork(source);
    }
    await job.disconnectAll();
    if (output) await pipeline(answer.csv(), output, { end: false });
    const { columns, types, rowCount } = answer;
    return {
      columns,
      types,
      rows: (table ?? output) ? [] : [...answer.batches()].flat(),
      rowCount,
      read,
      into: table && displayName(table),
      ...job.report,
    };
  });
}
