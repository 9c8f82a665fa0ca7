import { sql } from 'kysely';
import type pg from 'pg';
import { checkTypesExist } from '../../db/ddl/plain-table.js';
import { asOwnCode, attempt, isRejection, OWN_SETTINGS_OF_REFRESH, runAll } from '../../db/ddl/replay.js';
import type { F2Error } from '../../core/errors.js';
import type { StoredColumn } from '../../core/format/manifest/layout-schema.js';
import type { SchemaDefinition } from '../../core/format/manifest/schema-definition.js';
import type { SchemaRecord } from '../../core/format/manifest/schema-record.js';
import { translateError } from '../../db/postgres/server-errors.js';
import type { Session, TextRows } from '../../db/postgres/session.js';
import { columnList, tableId, type TableName } from '../../db/postgres/sql.js';
import { withSettings } from '../../db/postgres/transaction.js';
import type { Input, Resolved } from './resolve-query.js';
import { invalidQuery } from './sql-text.js';
// The temporary tables and views that a query runs on. They live in one transaction, which is never committed.

const UNDEFINED_OBJECT = /^(42704|42883|3F000)$/;
const UNGROUPED_COLUMN = '42803';
const FOUNDATION =
  /^(SCHEMA|EXTENSION|(SHELL )?TYPE|DOMAIN|COLLATION|FUNCTION|AGGREGATE|OPERATOR.*|CAST|TEXT SEARCH .*)$/;
/** The text of these cannot quote a cell. */
const WITHOUT_VALUES =
  /^(division by zero|more than one row returned|cannot |[a-z ]+ out of range$|numeric field overflow)[^":]*$/;

export const temporaryOf = ({ temporary }: Input): TableName => ({ schema: 'pg_temp', name: temporary });

export function columnsOf({ manifest, needed }: Input): StoredColumn[] {
  return manifest.columns.filter(({ name }) => needed.has(name));
}

export class Workspace {
  constructor(
    readonly session: Session,
    private readonly resolved: Resolved,
    private readonly values: (string | null)[],
  ) {}

  /**
   * Makes the empty relations, and returns the query's plan on them. What the database lacks is made from the records.
   * Primary keys slow the loading down, so the tables get them only if the query's GROUP BY relies on them.
   */
  async prepare(records: () => Promise<SchemaRecord[]>): Promise<unknown> {
    const { session, resolved } = this;
    for (let [isFounded, withKeys] = [false, false]; ;) {
      let plan: unknown;
      const error = await attempt(session, async () => (plan = await this.asOwner(() => this.makeAndPlan(withKeys))));
      if (!error) return plan;
      if (!isFounded && UNDEFINED_OBJECT.test(error.sqlState ?? '')) {
        isFounded = true;
        for (const { definition } of await records()) if (definition) await this.layFoundations(definition);
      } else if (!withKeys && error.sqlState === UNGROUPED_COLUMN) {
        withKeys = true;
        for (const { manifest, needed } of resolved.inputs)
          for (const name of manifest.primaryKey ?? []) needed.add(name);
      } else {
        if (error.code !== 'INVALID_QUERY') await checkTypesExist(session, resolved.inputs.flatMap(columnsOf));
        throw error;
      }
    }
  }

  /** The answer. Nothing can be written from here on. */
  async run(take: (batch: TextRows) => void): Promise<void> {
    const { session, resolved } = this;
    if (resolved.inputs.length > 0)
      await session.query(sql`ANALYZE ${sql.join(resolved.inputs.map((input) => tableId(temporaryOf(input))))}`);
    await this.asOwner(async () => {
      await session.execute('SET LOCAL transaction_read_only = on');
      for await (const batch of session.textRows(resolved.query.text, this.values, (error) =>
        this.explain(error, 0, true),
      ))
        take(batch);
    });
  }

  /** As the query would run in psql, except that strings are read as our parser has read them. */
  private asOwner<T>(work: () => Promise<T>): Promise<T> {
    const { session } = this;
    const own = Object.fromEntries(OWN_SETTINGS_OF_REFRESH.map((name) => [name, null]));
    return asOwnCode(session, { schemas: [] }, () =>
      withSettings(session, { ...own, standard_conforming_strings: 'on', row_security: 'on' }, work),
    );
  }

  private async makeAndPlan(withKeys: boolean): Promise<unknown> {
    const { session, resolved } = this;
    for (const input of resolved.inputs) {
      const columns = columnsOf(input).map(
        ({ name, type, collation }) =>
          sql`${sql.id(name)} ${sql.raw(type)} ${sql.raw(collation ? `COLLATE ${collation}` : '')}`,
      );
      const key =
        withKeys && input.manifest.primaryKey ? [sql`PRIMARY KEY (${columnList(input.manifest.primaryKey)})`] : [];
      await session.query(sql`CREATE TABLE ${tableId(temporaryOf(input))} (${sql.join([...columns, ...key])})`);
    }
    for (const { temporary, select } of resolved.views)
      await session.execute(`CREATE VIEW pg_temp.${temporary} AS ${select}`);
    const prefix = 'EXPLAIN (FORMAT json, COSTS off) ';
    // The order of day and month stays the database's own, and the plan's constants can be read back under any.
    return withSettings(session, { DateStyle: 'ISO' }, async () => {
      let plan = '';
      for await (const { rows } of session.textRows(prefix + resolved.query.text, this.values, (error) =>
        this.explain(error, prefix.length, false),
      ))
        plan = rows[0]![0]!;
      return JSON.parse(plan) as unknown;
    });
  }

  /** Whatever is there already, or cannot be made, is passed by: the query shows what it misses. */
  private async layFoundations({ beforeRows, searchPath }: SchemaDefinition): Promise<void> {
    const { session } = this;

    await asOwnCode(session, { schemas: searchPath }, async () => {
      for (const { kind, sql: text } of beforeRows)
        if (FOUNDATION.test(kind)) await attempt(session, () => runAll(session, [text]));
    });
  }

  /** Until rows are loaded, an error can quote nothing but the query. */
  private explain(error: pg.DatabaseError, offset: number, hasRows: boolean): F2Error {
    const { query } = this.resolved;
    const translated = translateError('source', error);
    if (!isRejection(translated)) return translated;
    if (hasRows && !WITHOUT_VALUES.test(error.message)) return translated;
    const position =
      error.position === undefined ? undefined : query.originalPosition(Number(error.position) - 1 - offset);
    return Object.assign(invalidQuery(error.message, query.original, position, hasRows ? undefined : error.hint), {
      sqlState: error.code,
    });
  }
}
