import { randomBytes } from 'node:crypto';
import { sql } from 'kysely';
import type { DecryptedRows } from '../../../core/format/cipher/cipher-tasks.js';
import { storedRowCount } from '../../../core/format/manifest/manifest.js';
import { loadLines } from '../../../db/ddl/plain-table.js';
import { attempt } from '../../../db/ddl/replay.js';
import type { Job } from '../../../db/job/job.js';
import { RESERVED_PREFIX } from '../../../db/postgres/names.js';
import { columnList, compile, displayName, tableId, type TableName } from '../../../db/postgres/sql.js';
import type { Matches } from '../../../db/provider/lookup-index/read-index.js';
import { rowsRejected } from '../../../db/provider/stored-rows.js';
import { readMatches, readStored, type Stored } from '../../read/read-stored.js';
import { inSourceOrder, spoolRows } from '../../read/recover-rows.js';
import type { HeldTable, StoreAccess, Workspace } from './workspace.js';

/** How one stored table was read. */
export interface TableRead {
  table: string;
  by: 'index' | 'full';
  /** The stored rows that were fetched, of all that there are. Both count added rows. */
  rows: number;
  storedRows: number;
  /** Those that were decrypted. */
  columns: string[];
}

/** A scan of fewer rows is as quick as an index. */
const FEWEST_ROWS_TO_INDEX = 500;

/** Brings one statement's rows into a workspace: in the source's order, and only once they are proved complete. */
export class RowLoader {
  readonly reads = new Map<HeldTable, TableRead>();

  constructor(
    private readonly workspace: Workspace,
    private readonly store: StoreAccess,
  ) {}

  loadWhole(table: HeldTable): Promise<void> {
    return this.loadMatches(table);
  }

  /** Without `find`, all rows match. */
  loadMatches(table: HeldTable, find?: (stored: Stored) => Promise<Matches>): Promise<void> {
    return this.inTurn(table, async (job, stored, wanted) => {
      // A version that has been replaced meanwhile keeps no indexes.
      if (!find || !stored.manifest.indexes) {
        await this.load(job, stored, table, readStored(job, stored, { threads: this.store.threads, wanted }), true);
        table.isWhole = true;
        table.numbers.clear();
        this.count(table, stored, 'full', storedRowCount(stored));
        return;
      }
      const matches = new Map([...(await find(stored))].filter(([number]) => !table.numbers.has(number)));
      if (matches.size > 0) await this.load(job, stored, table, readMatches(job, stored, matches, wanted), false);
      for (const number of matches.keys()) table.numbers.add(number);
      this.count(table, stored, 'index', matches.size);
    });
  }

  /** Unless an index begins with one of the columns. A type that has no order gets none. */
  async index(table: HeldTable, relation: TableName, columns: string[]): Promise<void> {
    if (columns.length === 0 || table.rowCount < FEWEST_ROWS_TO_INDEX) return;
    await this.workspace.write(async (session) => {
      const fitting = await session.query(sql`
        SELECT FROM pg_catalog.pg_index JOIN pg_catalog.pg_attribute ON (attrelid, attnum) = (indrelid, indkey[0])
        WHERE indrelid = ${compile(tableId(relation)).sql}::pg_catalog.regclass AND indpred IS NULL AND attname = ANY (${columns})`);
      const name = sql.id(RESERVED_PREFIX + randomBytes(8).toString('hex'));
      if (fitting.length === 0)
        await attempt(session, compile(sql`CREATE INDEX ${name} ON ${tableId(relation)} (${columnList(columns)})`).sql);
    });
  }

  private inTurn(table: HeldTable, work: (job: Job, stored: Stored, wanted: number[]) => Promise<void>): Promise<void> {
    return table.loads.take(async () => {
      if (table.isWhole) return;
      await this.store.withStored(table, (job, stored) => {
        const { columns } = stored.manifest;
        const wanted = table.columns.map((name) => columns.findIndex((column) => column.name === name));
        return work(job, stored, wanted);
      });
    });
  }

  private async load(
    job: Job,
    stored: Stored,
    table: HeldTable,
    batches: AsyncIterable<DecryptedRows>,
    isWhole: boolean,
  ): Promise<void> {
    const { encoding, source, settings } = stored.manifest;
    const { relation, columns, numbers } = table;
    const spool = await spoolRows(job, stored, batches, false);
    const lines = inSourceOrder(this.workspace.writer, spool);
    await job.step('write', spool.rowCount, () =>
      this.workspace.write(async (session) => {
        if (isWhole && numbers.size > 0)
          await session.query(sql`DELETE FROM ${sql.raw(settings.only ? 'ONLY' : '')} ${tableId(relation)}`);
        const loaded = await loadLines(session, relation, columns, encoding, lines, { freeze: false });
        if (loaded !== spool.rowCount)
          throw rowsRejected(`The query's copy of ${displayName(source)} kept ${loaded} of ${spool.rowCount} rows.`);
      }),
    );
  }

  private count(table: HeldTable, stored: Stored, by: TableRead['by'], rows: number): void {
    this.reads.set(table, {
      table: displayName(table.manifest.source),
      by,
      rows: rows + (by === 'index' ? (this.reads.get(table)?.rows ?? 0) : 0),
      storedRows: storedRowCount(stored),
      columns: table.columns,
    });
  }
}
