import { sql } from 'kysely';
import type { StoredColumn } from '../../../core/format/manifest/layout-schema.js';
import type { SchemaDefinition } from '../../../core/format/manifest/schema-definition.js';
import { checkTypesExist } from '../../../db/ddl/plain-table.js';
import { asOwnCode, attempt, runAll } from '../../../db/ddl/replay.js';
import type { Job } from '../../../db/job/job.js';
import type { Parser } from '../../../db/postgres/parser.js';
import type { Session } from '../../../db/postgres/session.js';
import { columnList, tableId, type TableName } from '../../../db/postgres/sql.js';
import { typeOfColumn } from '../copy/make-tables.js';
import { explain } from '../evaluate.js';
import type { PlanTree } from '../plan/plan-tree.js';
import { HeldTable, type Prober, type Workspace } from '../rows/workspace.js';
import type { Input, Resolved } from './resolve-query.js';

export const UNDEFINED_OBJECT = /^(42704|42883|3F000)$/;
const UNGROUPED_COLUMN = '42803';
const FOUNDATION =
  /^(SCHEMA|EXTENSION|(SHELL )?TYPE|DOMAIN|COLLATION|FUNCTION|AGGREGATE|OPERATOR.*|CAST|TEXT SEARCH .*)$/;

const temporaryOf = ({ temporary }: Input): TableName => ({ schema: 'pg_temp', name: temporary });

export function columnsOf({ manifest, needed }: Input): StoredColumn[] {
  return manifest.columns.filter(({ name }) => needed.has(name));
}

/** Temporary tables and views beside the owner's live ones. They live in one transaction, which is never committed. */
export class TemporaryTables implements Workspace {
  /** No function knows their names. */
  readonly reachable = new Map<number, HeldTable>();
  tables: HeldTable[] = [];
  isBytewise = false;

  constructor(
    readonly writer: Job,
    private readonly session: Session,
    readonly parser: Parser,
    private readonly resolved: Resolved,
  ) {}

  tableOf({ schema, name }: TableName): HeldTable | undefined {
    return schema.startsWith('pg_temp') ? this.tables.find(({ relation }) => relation.name === name) : undefined;
  }

  write(work: (session: Session) => Promise<void>): Promise<void> {
    return asOwnCode(this.session, { schemas: [] }, () => work(this.session));
  }

  /**
   * Makes the empty relations, and returns the query's plan on them. What the database lacks is made from the definitions.
   * Primary keys slow the loading down, so the tables get them only if the query's GROUP BY relies on them.
   */
  async prepare(prober: Prober, definitions: SchemaDefinition[]): Promise<PlanTree> {
    const { session, resolved } = this;
    for (let [isFounded, withKeys] = [false, false]; ;) {
      let plan: PlanTree | undefined;
      const error = await attempt(session, async () => {
        await this.write(() => this.make(withKeys));
        plan = await explain(this, prober);
      });
      if (!error) return plan!;
      if (!isFounded && UNDEFINED_OBJECT.test(error.sqlState ?? '')) {
        isFounded = true;
        for (const definition of definitions) await this.layFoundations(definition);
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

  private async make(withKeys: boolean): Promise<void> {
    const { session, resolved } = this;
    this.tables = [];
    for (const input of resolved.inputs) {
      const { place, manifest } = input;
      const columns = columnsOf(input);
      const parts = columns.map((column) => sql`${sql.id(column.name)} ${typeOfColumn(column)}`);
      if (withKeys && manifest.primaryKey) parts.push(sql`PRIMARY KEY (${columnList(manifest.primaryKey)})`);
      await session.query(sql`CREATE TABLE ${tableId(temporaryOf(input))} (${sql.join(parts)})`);
      const names = columns.map(({ name }) => name);
      this.tables.push(new HeldTable(place, manifest, temporaryOf(input), names));
    }
    for (const { temporary, select } of resolved.views)
      await session.execute(`CREATE VIEW pg_temp.${temporary} AS ${select}`);
  }

  /** Whatever is there already, or cannot be made, is passed by: the query shows what it misses. */
  private async layFoundations({ beforeRows, searchPath }: SchemaDefinition): Promise<void> {
    const { session } = this;
    await asOwnCode(session, { schemas: searchPath }, async () => {
      for (const { kind, sql: text } of beforeRows)
        if (FOUNDATION.test(kind)) await attempt(session, () => runAll(session, [text]));
    });
  }
}
