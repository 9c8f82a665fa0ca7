// Rebuilding a whole schema under its own names, in one transaction.
import { sql } from 'kysely';
import { listSome } from '../../definition/schema/capture-schema.js';
import { F2Error, refused } from '../../errors.js';
import type { SchemaDefinition, SchemaObject } from '../../manifest/schema-definition.js';
import type { SchemaRecord } from '../../manifest/schema-record.js';
import { findRelation, type Relation } from '../../postgres/catalog.js';
import { revokeDefaults } from '../../postgres/grants.js';
import type { Session } from '../../postgres/session.js';
import { compile, displayName, tableId, type TableName } from '../../postgres/sql.js';
import { recoverRows } from '../../stored-reader/recover-rows.js';
import { decryptResult, type DecryptResult, type LeftOut } from '../../stored-reader/result.js';
import type { StoredSet, Turn } from '../../stored-reader/stored-set.js';
import type { Job } from '../../runtime/job.js';
import { openAndWarn } from '../copy-out.js';
import { Builder, cannotRestore } from './builder.js';
import { fitTable } from './fit-table.js';
import { liftChecks } from './lifted-checks.js';
import { loadTable } from './load-table.js';
import { findSequences, positionSequences } from './sequences.js';
import { Workshop } from './workshop.js';

const isEventTrigger = ({ kind }: SchemaObject): boolean => kind === 'EVENT TRIGGER';

async function checkNamesFree(session: Session, { source, tables }: SchemaRecord): Promise<void> {
  const taken = await session.query(sql<TableName>`
    SELECT nspname AS schema, relname AS name FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace
    WHERE nspname = ${source.schema} AND relname = ANY (${tables.map(({ name }) => name)}) ORDER BY relname`);
  if (taken.length === 0) return;
  const problem = `${session.address} already has ${listSome(taken.map(displayName))}.`;
  throw refused('ALREADY_EXISTS', problem, 'Give an empty database as --source: decrypt never overwrites.');
}

/** Every database has a `public`. While it is empty, it takes the source's owner, grants and comment. */
async function isUnusedPublic(session: Session, schema: string): Promise<boolean> {
  const unused = await session.query(sql`
    SELECT 1 FROM pg_namespace n WHERE nspname = 'public' AND nspname = ${schema} AND NOT EXISTS (
      SELECT FROM pg_depend WHERE (refclassid, refobjid) = (n.tableoid, n.oid))`);
  return unused.length > 0;
}

class Restoration {
  readonly builder: Builder;
  private readonly tables = new Map<string, Relation>();
  private readonly later: number[] = [];

  constructor(
    private readonly job: Job,
    private readonly shop: Workshop,
    private readonly record: SchemaRecord,
    private readonly definition: SchemaDefinition,
  ) {
    this.builder = new Builder(job, shop, definition);
  }

  async run(set: StoredSet, threads: number): Promise<DecryptResult[]> {
    const { job, shop, builder, record, definition } = this;
    const present = await shop.onCatalogPath((session) => findSequences(session, definition.sequences));
    const adopted = (await shop.onCatalogPath((session) => isUnusedPublic(session, record.source.schema)))
      ? definition.beforeRows.filter(({ kind, name }) => kind === 'SCHEMA' && name === 'public')
      : [];
    await this.make(definition.beforeRows);
    await this.findTables(set);
    const tables = [...this.tables.values()].map(({ oid }) => oid);
    const checks = await liftChecks(shop, tables);

    const results = await set.each((turn) => this.fill(turn, threads));
    await set.close();

    const unchecked = builder.made.flatMap(({ name, unchecked = [] }) =>
      unchecked.map((text) => ({ kind: 'CHECK CONSTRAINT', name, sql: text, comments: [], access: [] })),
    );
    await this.make([...checks, ...unchecked, ...definition.afterRows.filter((object) => !isEventTrigger(object))]);
    await job.step('write', undefined, async () => {
      await shop.onCatalogPath((session) =>
        positionSequences(session, definition.sequences, { present, tables, later: this.later }),
      );
      await this.revokeDefaults();
      await builder.finish([...adopted, ...builder.made]);
      await this.refreshViews();
    });
    // Last, so that they fire on nothing here.
    const count = builder.made.length;
    await this.make(definition.afterRows.filter(isEventTrigger));
    await builder.finish(builder.made.slice(count));
    return results;
  }

  private make(objects: SchemaObject[]): Promise<void> {
    return this.job.step('write', undefined, async () => {
      for (const object of objects) await this.builder.make(object);
    });
  }

  /** An excluded table is made and then dropped, so that the server finds what depends on it. */
  private async findTables(set: StoredSet): Promise<void> {
    const { session } = this.shop;
    const { schema } = this.record.source;
    const chosen = new Set(set.tables.map(({ name }) => name));
    for (const { name } of this.record.tables.filter((table) => !chosen.has(table.name))) {
      await session.execute(compile(sql`DROP TABLE IF EXISTS ${tableId({ schema, name })} CASCADE`).sql);
      this.job.warn(`${displayName({ schema, name })} is excluded, and so is all that depends on it.`);
      this.builder.expectGaps();
    }
    for (const name of chosen) {
      const table = await findRelation(session, { schema, name });
      if (!table)
        throw cannotRestore(`${displayName({ schema, name })} needs an excluded table.`, 'Exclude both or neither');
      this.tables.set(name, table);
    }
  }

  private async fill(turn: Turn, threads: number): Promise<DecryptResult> {
    const { job, name } = turn;
    const table = this.tables.get(name.name)!;
    const stored = await openAndWarn(turn, false);
    const { manifest } = stored;
    if (displayName(manifest.source) !== displayName(table))
      throw cannotRestore(`${displayName(name)} now holds ${displayName(manifest.source)}.`, 'Run encrypt --schema');
    const isLater = !this.record.tables.some(({ runId }) => runId === manifest.runId);
    if (isLater) this.later.push(table.oid);
    if (await fitTable(job, this.shop, table, manifest, isLater)) this.builder.expectGaps();
    await loadTable(job, this.shop, table, { stored, spool: await recoverRows(job, stored, threads, false) });
    return decryptResult(job, manifest, displayName(table));
  }

  /** This database's default privileges must not show the rows to a role that the source did not. */
  private revokeDefaults(): Promise<void> {
    return this.shop.onCatalogPath(async (session) => {
      const relations = await session.query(sql<{ name: string }>`
        SELECT oid::regclass::text AS name FROM pg_class c
        WHERE relkind IN ('r', 'p', 'v', 'm', 'f') AND relacl IS NOT NULL AND EXISTS (SELECT FROM pg_default_acl)
          AND oid IN (SELECT relation FROM pg_locks WHERE pid = pg_backend_pid() AND mode = 'AccessExclusiveLock')`);
      for (const { name } of relations) await revokeDefaults(session, 'TABLE', sql.raw(name));
    });
  }

  /** Their rows follow from the tables', so a view that cannot be filled does not hold those back. */
  private async refreshViews(): Promise<void> {
    const made = this.builder.made.map((object) => object.sql);
    for (const view of this.definition.populated) {
      if (!made.some((text) => text.startsWith(`CREATE MATERIALIZED VIEW ${view}`))) continue;
      const statement = `REFRESH MATERIALIZED VIEW ${view}`;
      const error = await this.shop.attemptOnPath(statement);
      if (!error) continue;
      this.builder.leftOut.push({ object: `materialized view ${view}`, sql: statement });
      this.job.warn(`The materialized view ${view} is not filled. ${error.problem}`);
    }
  }
}

function explainLocks(error: unknown): never {
  if (!(error instanceof F2Error) || error.sqlState !== '53200') throw error;
  const remedy = 'The whole schema is made in one transaction: raise max_locks_per_transaction.';
  throw new F2Error('source', error.code, error.problem, remedy);
}

export async function restoreSchema(
  job: Job,
  set: StoredSet,
  threads: number,
): Promise<{ tables: DecryptResult[]; leftOut: LeftOut[] }> {
  const { record } = set;
  if (!record?.definition) {
    const problem = "The provider holds these tables, but not their schema's definitions.";
    throw refused('CANNOT_RESTORE', problem, 'Store them with encrypt --schema, or take the rows out with --into.');
  }
  const { definition } = record;
  const session = await job.connect('source');
  await job.begin(session, 'write');
  await checkNamesFree(session, record);
  if (definition.leftOut.length > 0)
    job.warn(`The definitions were stored without pg_dump, so these are left out: ${listSome(definition.leftOut)}.`);
  const shop = await Workshop.open(session, record.source.schema, definition.searchPath);
  const restoration = new Restoration(job, shop, record, definition);
  const tables = await restoration.run(set, threads).catch(explainLocks);
  session.ignoreAbort();
  await job.step('commit', undefined, () => session.commit());
  return { tables, leftOut: [...definition.leftOut.map((object) => ({ object })), ...restoration.builder.leftOut] };
}
