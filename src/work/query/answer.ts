import { sql } from 'kysely';
import { checkTypesExist } from '../../db/ddl/plain-table.js';
import { asOwnCode } from '../../db/ddl/replay.js';
import { invalidOption, printable } from '../../core/errors.js';
import { appendCell, NEWLINE, TAB } from '../../core/rows/copy-text.js';
import type { Session, TextRows } from '../../db/postgres/session.js';
import { displayName, oidList, tableId, type TableName } from '../../db/postgres/sql.js';
import { useSettings } from '../../db/postgres/transaction.js';
import { ByteList } from '../../core/rows/bytes.js';
import { Recording } from '../../core/rows/spill/recording.js';
import { rowsRejected } from '../../db/provider/stored-rows.js';

// A query's rows, kept until they are complete, and the ways to hand them over.

export type Row = (string | null)[];

export class Answer {
  columns: string[] = [];
  /** In SQL. */
  types: string[] = [];
  rowCount = 0;
  /** Those under which its values are text. */
  settings: Record<string, string> = {};
  private fields: TextRows['fields'] = [];
  private readonly recording = new Recording();

  readonly add = ({ rows, fields }: TextRows): void => {
    this.fields = fields;
    this.columns = fields.map(({ name }) => name);
    this.rowCount += rows.length;
    this.recording.add(Buffer.from(JSON.stringify(rows)));
  };

  /** Call it under the catalog's search path, while the types that were made for the query are there. */
  async nameTypes(session: Session): Promise<void> {
    const types = await session.query(sql<{ type: string }>`
      SELECT format_type(oid, modifier) AS type
      FROM unnest(${oidList(this.fields.map(({ dataTypeID }) => dataTypeID))}, ${this.fields.map(({ dataTypeModifier }) => dataTypeModifier)}::int[]) AS field (oid, modifier)`);
    this.types = types.map(({ type }) => type);
  }

  *batches(): Generator<Row[]> {
    for (const chunk of this.recording.replay()) yield JSON.parse(chunk.toString()) as Row[];
  }

  /** As `psql --csv` prints it, where NULL and the empty string look alike. */
  *csv(): Generator<string> {
    const field = (text: string | null): string =>
      text !== null && /[",\r\n]|^\\\.$/.test(text) ? `"${text.replaceAll('"', '""')}"` : (text ?? '');
    const line = (row: Row): string => `${row.map(field).join()}\n`;
    yield line(this.columns);
    if (this.columns.length > 0) for (const rows of this.batches()) yield rows.map(line).join('');
  }

  /** In a transaction of the session. */
  async intoTable(session: Session, table: TableName): Promise<void> {
    const repeated = this.columns.find((name, place) => this.columns.indexOf(name) !== place);
    if (repeated !== undefined)
      throw invalidOption(
        printable(`--into cannot take two columns named "${repeated}".`),
        'Give one of them another name with AS.',
      );
    const columns = this.columns.map((name, place) => ({ name, type: this.types[place]! }));
    await checkTypesExist(session, columns);
    const batches = this.batches();
    function* lines(): Generator<Buffer> {
      for (const rows of batches) {
        const out = new ByteList();
        for (const row of rows) {
          row.forEach((cell, place) => {
            if (place > 0) out.appendByte(TAB);
            appendCell(out, cell === null ? null : Buffer.from(cell));
          });
          out.appendByte(NEWLINE);
        }
        if (rows.length > 0) yield out.bytes();
      }
    }
    await asOwnCode(session, { schemas: [] }, async () => {
      await useSettings(session, this.settings);
      await session.query(
        sql`CREATE TABLE ${tableId(table)} (${sql.join(columns.map(({ name, type }) => sql`${sql.id(name)} ${sql.raw(type)}`))})`,
      );
      const loaded = await session.copyIn(sql`COPY ${tableId(table)} FROM STDIN`, lines());
      if (loaded !== this.rowCount)
        throw rowsRejected(`${displayName(table)} kept ${loaded} of ${this.rowCount} rows.`);
    });
  }

  close(): void {
    this.recording.close();
  }
}
