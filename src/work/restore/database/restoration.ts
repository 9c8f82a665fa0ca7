import { sql } from 'kysely';
import { isTableNamed } from '../../../db/ddl/database/select.js';
import { asOwnCode, attempt, refreshAll, runAll, type Surroundings, untilSettled } from '../../../db/ddl/replay.js';
import { F2Error } from '../../../core/errors.js';
import type { SchemaDefinition, SchemaObject } from '../../../core/format/manifest/schema-definition.js';
import { describeRelations, findRelation } from '../../../db/postgres/catalog.js';
import { isLargeObjects } from '../../../db/postgres/names.js';
import type { Session } from '../../../db/postgres/session.js';
import { displayName, type TableName } from '../../../db/postgres/sql.js';
import { type Settings, withSettings } from '../../../db/postgres/transaction.js';
import type { Job } from '../../../db/job/job.js';
import { liftChecks } from '../load-table/lifted-checks.js';
import type { Load } from '../load-table/load-rows.js';
import { Builder, cannotRestore } from './builder.js';
import { concedeColumns, createBareTable } from './concessions.js';
import { suspendDefaultPrivileges } from './default-privileges.js';
import { type Filling, fillTable, withRows } from './fill-table.js';
import { restoreLargeObjects } from './large-objects.js';
import { causeOf, Shortfall } from './left-out.js';
import { findSequences, positionSequences } from './sequences.js';
import { ungenerateStale } from './stale-columns.js';

// One pass of a restore: definitions, rows, and then whatever judges or reads the rows.

/** They come last, so that they act on nothing here. */
const isLast = ({ kind }: SchemaObject): boolean => /^(EVENT TRIGGER|DEFAULT ACL|DATABASE)$/.test(kind);
/** A view that is made in two steps would answer with a row of NULLs after the first alone. */
const FINISHES_VIEW = /^CREATE OR REPLACE VIEW ((?:"[^"]*"|[^\s"])+)/;

/** What an earlier pass found must be done without from the start. */
export interface Setbacks {
  /** By each table that gets only its columns: why. */
  bare: Map<Filling, string>;
  /** By the first step of each view that cannot be finished: why. */
  outlines: Map<SchemaObject, string>;
}

export interface Plan {
  definition: SchemaDefinition;
  fillings: Filling[];
  /** The tables of extensions that the database had before. */
  wasThere: (table: TableName) => boolean;
  threads: number;
}

const checkOf = (name: string, text: string, comments: string[] = []): SchemaObject => ({
  kind: 'CHECK CONSTRAINT',
  name,
  sql: text,
  comments,
  access: [],
});

export class Restoration {
  readonly shortfall = new Shortfall();
  private readonly builder: Builder;
  private readonly definition: SchemaDefinition;
  private surroundings: Surroundings;
  private readonly lifted: SchemaObject[] = [];
  /** What this pass did not make, and yet gives comments, owners and grants. */
  private readonly adopted: SchemaObject[] = [];

  constructor(
    private readonly job: Job,
    private readonly session: Session,
    server: { version: number; role: string },
    private readonly plan: Plan,
    private readonly setbacks: Setbacks,
  ) {
    this.definition = plan.definition;
    this.surroundings = { schemas: plan.definition.searchPath };
    this.builder = new Builder(session, server, plan.definition, this.shortfall);
  }

  /** Returns false if it met a new setback, and must be undone. */
  async run(): Promise<boolean> {
    const { session, builder, definition } = this;
    const present = await findSequences(session, definition.sequences);
    this.adopted.push(...(await adoptPublic(session, definition, this.shortfall)));
    await this.takeSourceSettings();
    const resume = await suspendDefaultPrivileges(session, this.surroundings);
    await this.build(() => this.makeTables());
    await this.takeSourceSettings();
    if (!(await this.fillTables())) return false;
    const unchecked = builder.made.flatMap(({ name, unchecked: texts = [] }) =>
      texts.map((text) => checkOf(name, text)),
    );
    await this.build(async () => {
      await builder.make([...this.lifted, ...unchecked, ...definition.afterRows.filter((object) => !isLast(object))]);
      await builder.retry();
    });
    await this.positionSequences(present);
    return this.build(() => this.finish(resume));
  }

  private build<T>(work: () => Promise<T>): Promise<T> {
    return this.job.step('write', undefined, () => asOwnCode(this.session, this.surroundings, work));
  }

  /** One may name what is not there yet, or what this server or this role does not have. */
  private async takeSourceSettings(): Promise<void> {
    const { session } = this;
    const all = this.definition.origin?.settings ?? {};
    const works = async (settings: Settings): Promise<boolean> =>
      !(await attempt(session, () => withSettings(session, settings, () => Promise.resolve())));
    const settings = (await works(all)) ? all : {};
    if (settings !== all)
      for (const [name, value] of Object.entries(all)) if (await works({ [name]: value })) settings[name] = value;
    this.surroundings = { ...this.surroundings, settings };
  }

  private async makeTables(): Promise<void> {
    const { session, builder, shortfall, setbacks } = this;
    const replaced = new Set<SchemaObject>();
    for (const [{ table, manifest }, why] of setbacks.bare) {
      const isOfTable = (object: SchemaObject): boolean =>
        object.of
          ? /^(TABLE|TABLE SETTING|IDENTITY OF)$/.test(object.kind) && displayName(object.of) === displayName(table)
          : isTableNamed(object, table);
      const steps = this.definition.beforeRows.filter(isOfTable);
      const main = steps.find(({ name }) => name === steps[0]!.name) ?? checkOf(displayName(table), '');
      for (const step of steps) replaced.add(step);
      this.adopted.push({ ...main, kind: 'TABLE' });
      shortfall.leavePart(
        { ...main, kind: 'TABLE' },
        steps.map((step) => step.sql.replaceAll(/^/gm, '-- ')),
        why,
      );
      shortfall.warn(
        `${displayName(table)} is restored as a plain table of its ${manifest!.columns.length} columns. ${why}`,
      );
    }
    for (const [outline, why] of setbacks.outlines) shortfall.leaveOut(outline, why);
    await builder.make(
      this.definition.beforeRows.filter((object) => !replaced.has(object) && !setbacks.outlines.has(object)),
      true,
    );
    await builder.retry();
    for (const { table, manifest } of setbacks.bare.keys()) {
      const error = await attempt(session, () => createBareTable(session, table, manifest!.columns));
      if (error) throw cannotRestore(`${displayName(table)} could not be made. ${error.problem}`);
    }
    if (setbacks.bare.size > 0) await builder.retry();
    await concedeColumns(session, builder, this.definition.beforeRows, shortfall);
  }

  private withRows<T>(filling: Filling, work: (load: Load) => Promise<T>): Promise<T> {
    return withRows(filling, this.plan.threads, this.surroundings, work);
  }

  private async fillTables(): Promise<boolean> {
    const { session, definition, plan, setbacks, surroundings } = this;
    const fill = (filling: Filling): Promise<F2Error | undefined> =>
      this.withRows(filling, async (load) => {
        if (!isLargeObjects(filling.table))
          return fillTable(session, filling, load, definition, plan.wasThere(filling.table));
        this.adopted.push(...(await restoreLargeObjects(session, load)));
        return undefined;
      });
    const previewViews = async (): Promise<boolean> =>
      (await this.build(() => this.refreshViews())).size < definition.populated.length;
    const lift = async (failing: Filling[]): Promise<boolean> => {
      const checks = await liftChecks(
        session,
        failing.map(({ table }) => table),
        surroundings,
      );
      this.lifted.push(...checks.map(({ name, add, comments }) => checkOf(name, add, comments)));
      return checks.length > 0;
    };
    const failures = await untilSettled(plan.fillings, fill, [
      previewViews,
      lift,
      previewViews,
      (failing) => this.keepStoredValues(failing),
    ]);
    for (const [filling, error] of failures) {
      const { table, manifest, listed } = filling;
      const name = displayName(table);
      if (/^22(P05|021)$/.test(error.sqlState ?? ''))
        throw cannotRestore(
          `${name} did not take its rows. ${error.problem}`,
          `Create the database with the encoding ${manifest!.encoding}`,
        );
      const isFinal = setbacks.bare.has(filling) || (listed.isOfExtension && error.sqlState !== undefined);
      if (error.code === 'READ_BACK_FAILED' && (isFinal || !manifest!.columns.some(({ generated }) => generated)))
        throw new F2Error(
          'mismatch',
          error.code,
          `${error.problem} Nothing was restored.`,
          'Take the rows out with --output.',
        );
      if (isFinal) throw cannotRestore(`${name} did not take its rows. ${error.problem}`);
      const [, cause] =
        [...this.builder.failing].find(
          ([object]) => object.kind === 'TABLE' && displayName(object.of ?? table) === name,
        ) ?? [];
      setbacks.bare.set(filling, (cause ?? error).problem);
    }
    return failures.size === 0;
  }

  private async keepStoredValues(failing: Filling[]): Promise<boolean> {
    let isChanged = false;
    for (const filling of failing.filter(({ manifest }) => manifest!.columns.some(({ generated }) => generated))) {
      const name = displayName(filling.table);
      if (!(await findRelation(this.session, filling.table))) continue;
      for (const [column, why] of await this.withRows(filling, (load) =>
        ungenerateStale(this.session, load, this.definition),
      )) {
        const message = `Computed again, "${column}" of ${name} ${why} The stored values are restored, and are no longer generated.`;
        filling.turn.job.warn(message);
        this.shortfall.leavePart({ ...checkOf(`${name}.${column}`, ''), kind: 'EXPRESSION OF' }, [], message);
        isChanged = true;
      }
    }
    return isChanged;
  }

  /** A sequence that was here before is moved only if it is among what is restored. */
  private async positionSequences(present: Set<string>): Promise<void> {
    const { session, definition, plan } = this;
    const selected = new Set(definition.beforeRows.flatMap(({ kind, name }) => (kind === 'SEQUENCE' ? name : [])));
    const sequences = definition.sequences.filter(
      ({ name }) => !definition.origin || !present.has(name) || selected.has(name),
    );
    const tables = await describeRelations(
      session,
      plan.fillings.map(({ table }) => table),
      sql`NULL`,
    );
    const later = tables.filter((_, index) => plan.fillings[index]!.isLater);
    await positionSequences(session, sequences, {
      present,
      tables: tables.map((table) => table!.oid),
      later: later.map((table) => table!.oid),
    });
  }

  /** Returns those that are still empty, with the cause if they were made. */
  private async refreshViews(): Promise<Map<string, F2Error | undefined>> {
    const { builder, definition, session, surroundings } = this;
    const made = builder.made.filter(({ kind }) => kind === 'MATERIALIZED VIEW');
    const statementOf = (view: string): string => `REFRESH MATERIALIZED VIEW ${view}`;
    const isMade = (view: string): boolean => made.some((object) => makesView(object, view));
    const failures = await refreshAll(
      session,
      definition.populated.filter(isMade).map(statementOf),
      surroundings.settings,
    );
    const empty = definition.populated.filter((view) => !isMade(view) || failures.has(statementOf(view)));
    return new Map(empty.map((view) => [view, failures.get(statementOf(view))]));
  }

  private async finish(resumeDefaults: string[]): Promise<boolean> {
    const { session, builder, definition, shortfall, setbacks } = this;
    let given = 0;
    const giveAccess = (also: SchemaObject[] = []): Promise<void> =>
      builder.giveAccess([...also, ...builder.made.slice(given, (given = builder.made.length))]);
    await giveAccess(this.adopted);
    let empty = await this.refreshViews();
    await builder.retry();
    await builder.makeNotValid();
    if (builder.made.length > given) {
      await giveAccess();
      if (empty.size > 0) empty = await this.refreshViews();
    }
    const known = setbacks.outlines.size;
    for (const [{ sql: text }, error] of builder.failing) {
      const view = FINISHES_VIEW.exec(text)?.[1];
      const outline =
        view && builder.made.find((object) => object.kind === 'VIEW' && object.sql.startsWith(`CREATE VIEW ${view} `));
      if (outline) setbacks.outlines.set(outline, causeOf(error));
    }
    if (setbacks.outlines.size > known) return false;
    await runAll(session, resumeDefaults);
    const last = definition.afterRows.filter(isLast);
    for (const isTrigger of [false, true]) {
      await builder.make(last.filter(({ kind }) => (kind === 'EVENT TRIGGER') === isTrigger));
      await giveAccess();
    }
    await builder.leaveOutFailing();
    for (const [view, error] of empty) {
      if (!definition.beforeRows.some((object) => makesView(object, view))) continue;
      shortfall.leavePart(
        { ...checkOf(view, ''), kind: 'MATERIALIZED VIEW' },
        [`REFRESH MATERIALIZED VIEW ${view}`],
        error ? causeOf(error) : 'it is left out',
      );
      if (error) shortfall.warn(`The materialized view ${view} is not filled. ${error.problem}`);
    }
    return true;
  }
}

function makesView({ sql: text }: SchemaObject, view: string): boolean {
  const start = `CREATE MATERIALIZED VIEW ${view}`;
  return text.startsWith(start) && /\s/.test(text.charAt(start.length));
}

/** Every database has a `public`. While it is empty, it takes the source's owner, grants and comment. */
async function adoptPublic(
  session: Session,
  { beforeRows }: SchemaDefinition,
  shortfall: Shortfall,
): Promise<SchemaObject[]> {
  const schema = beforeRows.find(({ kind, name }) => kind === 'SCHEMA' && name === 'public');
  const [unused] = await session.query(sql<{ isOwner: boolean }>`
    SELECT pg_has_role(nspowner, 'USAGE') AS "isOwner" FROM pg_namespace n WHERE nspname = 'public' AND NOT EXISTS (
      SELECT FROM pg_depend WHERE (refclassid, refobjid) = (n.tableoid, n.oid) AND classid <> 'pg_default_acl'::regclass AND deptype <> 'e'
        AND classid <> 'pg_extension'::regclass AND NOT EXISTS (
          SELECT FROM pg_depend e WHERE (e.classid, e.objid, e.deptype) = (pg_depend.classid, pg_depend.objid, 'e')))`);
  if (!schema || !unused) return [];
  if (unused.isOwner) return [schema];
  // The server would answer a stranger's GRANT with no more than a notice.
  const statements = [...schema.comments, ...schema.access];
  if (statements.length > 0) {
    shortfall.leavePart(schema, statements, 'the role does not own it');
    shortfall.warn("The role does not own the schema public, so that lacks the source's owner, grants and comment.");
  }
  return [];
}
