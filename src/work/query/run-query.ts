import { sql } from 'kysely';
import { hasCode, printable, refused } from '../../core/errors.js';
import { allOf } from '../../core/fds/proving/all-of.js';
import { currentTables } from '../../core/format/manifest/root.js';
import type { SchemaDefinition } from '../../core/format/manifest/schema-definition.js';
import { describeOrigin } from '../../db/ddl/database/own-settings.js';
import { isRejection } from '../../db/ddl/replay.js';
import { type Job, runJob } from '../../db/job/job.js';
import { warnIfAtProvider } from '../../db/job/provider-warning.js';
import { Parser } from '../../db/postgres/parser.js';
import type { Session } from '../../db/postgres/session.js';
import { displayName, isAmong, quoteName, type TableName } from '../../db/postgres/sql.js';
import { useSettings } from '../../db/postgres/transaction.js';
import { StoreView, type ViewRequest } from '../read/store-view.js';
import { ScratchDatabase } from '../restore/scratch-database.js';
import type { Answer } from './answer.js';
import { DefinitionsCopy } from './copy/definitions-copy.js';
import { readContents } from './copy/stored-contents.js';
import { QUIET_LOG } from './copy/take-rows.js';
import { explain, provideRows, type Reading } from './evaluate.js';
import type { PlanTree } from './plan/plan-tree.js';
import { COUNTING_SCANS } from './rows/try-out.js';
import type { TableRead } from './rows/load-rows.js';
import type { HeldTable, StoreAccess, Workspace } from './rows/workspace.js';
import { SessionProber, settingsOfPsql } from './session-prober.js';
import { Rewritten } from './sql/sql-text.js';
import { Vocabulary } from './sql/statement-facts.js';
import { comparesBytewise, listDefinitions } from './sql/vocabulary.js';
import { findDoubts, refuseHiddenReads } from './temporary/doubts.js';
import { parseSelect } from './temporary/parse-select.js';
import { type Resolved, resolveQuery } from './temporary/resolve-query.js';
import { StoredNames } from './temporary/stored-names.js';
import { TemporaryTables, UNDEFINED_OBJECT } from './temporary/temporary-tables.js';

// Chooses where a query runs. A copy of the definitions in a scratch database is always right, but making and dropping it
// costs the server a checkpoint, needs CREATEDB, and leaves the live tables out of reach. So temporary tables serve where
// they are sure to give the same answer, and where there can be no copy.

export type { TableRead };

export interface QueryRequest extends ViewRequest {
  text: string;
  values: (string | null)[];
  useIndexes: boolean;
  threads: number;
}

const UNKNOWN_NAME = /^(42P01|42703|42704|42883|3F000|42846)$/;
const OWN_CODE = ['FUNCTION', 'CAST'];

class Query {
  private readonly access: StoreAccess;

  constructor(
    private readonly job: Job,
    private readonly source: Session,
    private readonly request: QueryRequest,
    private readonly parser: Parser,
    private readonly names: StoredNames,
    private readonly resolved: Resolved,
    private readonly answer: Answer,
  ) {
    this.access = {
      ...request,
      async withStored({ place }, work) {
        const stored = await names.open(place);
        const [turn] = job.parts([place.name], false);
        return turn!.turn(() => work(turn!, stored));
      },
    };
  }

  async run(definitions: SchemaDefinition[]): Promise<TableRead[]> {
    const { source, resolved, request } = this;
    const texts = [request.text, ...resolved.views.map(({ select }) => select)].join('\n;');
    const facts = new Vocabulary(this.parser, []).factsOf(texts, request.values);
    const { isPlain, refusal, warning } = await findDoubts(source, resolved, facts, definitions);
    let mayCopy = resolved.liveTables.length === 0;
    if (!isPlain && mayCopy) {
      const read = await this.inCopy(refusal === undefined);
      if (read) return read;
      mayCopy = false;
    }
    if (refusal) throw refusal;
    const tables = new TemporaryTables(this.job, source, this.parser, resolved);
    const prober = new SessionProber(source, resolved.query, request.values, this.answer.settings);
    let plan: PlanTree;
    try {
      plan = await tables.prepare(prober, mayCopy ? [] : definitions);
    } catch (error) {
      // What the owner's database lacks, such as a function of a table's row, may be among the definitions.
      const hasCode = definitions.some(({ beforeRows }) => beforeRows.some(({ kind }) => OWN_CODE.includes(kind)));
      const mayBeStored = isRejection(error, hasCode ? UNKNOWN_NAME : UNDEFINED_OBJECT);
      if (!mayCopy || !mayBeStored || definitions.length === 0) throw error;
      const read = await this.inCopy(false);
      if (read) return read;
      plan = await tables.prepare(prober, definitions);
    }
    if (warning) this.job.warn(warning);
    return this.inTemporaryTables(tables, prober, plan);
  }

  private async inTemporaryTables(
    tables: TemporaryTables,
    prober: SessionProber,
    plan: PlanTree,
  ): Promise<TableRead[]> {
    const { source, resolved, request } = this;
    tables.isBytewise = await comparesBytewise(source);
    const facts = new Vocabulary(this.parser, await listDefinitions(source)).factsOf(
      resolved.query.text,
      request.values,
    );
    // No function can reach the temporary tables, so they hold enough whatever it reads.
    const reading = { facts, prober, hasPlan: true, refusesTableOid: true };
    const { tables: listed, latest } = this.names.store;
    const stored = [...listed, ...currentTables(latest)].flatMap((table) => table.source ?? []);
    for (const live of plan.scans.map(({ relation }) => relation).filter(isAmong(stored)))
      this.job.warn(`A view or a parent that is not stored reads the live ${displayName(live)}, not its stored rows.`);
    return this.evaluate(tables, source, reading, plan, (work) =>
      facts.hasHiddenReads ? refuseHiddenReads(source, prober, stored, work) : work(),
    );
  }

  /** Undefined if no database can be made and reached, or with `mayBeLive` if the query names what the copy lacks. */
  private async inCopy(mayBeLive: boolean): Promise<TableRead[] | undefined> {
    const { job, source, request, parser } = this;
    const contents = await readContents(this.names.store, (message) => job.warn(message));
    const scratch = await ScratchDatabase.reserve(job, 'query');
    try {
      await scratch.watch();
      const isMade = await scratch.create(contents.locale ?? (await describeOrigin(source)).locale).then(
        () => true,
        (error: unknown) => {
          if (!isRejection(error)) throw error;
        },
      );
      if (!isMade) return undefined;
      const options = { ...job.passwords, source: scratch.connection, signal: job.signal };
      return await runJob({ ...options, lockTimeout: job.lockTimeoutSeconds }, async (inner) => {
        const session = await inner.connect('source');
        await inner.begin(session, 'write');
        const copy = await DefinitionsCopy.make({ job: inner, parser, session, source, contents });
        const settings = { ...this.answer.settings, search_path: this.resolved.path.map(quoteName).join(', ') };
        const prober = new SessionProber(session, new Rewritten(request.text, []), request.values, settings);
        const facts = copy.vocabulary.factsOf(request.text, request.values);
        const plan = await explain(copy, prober).catch((error: unknown) => {
          if (mayBeLive && isRejection(error, UNKNOWN_NAME)) return null;
          if (!facts.hasHiddenReads || !isRejection(error, /^(?!42)/)) throw error;
          return undefined;
        });
        if (plan === null) return undefined;
        const reading = { facts, prober, hasPlan: true, refusesTableOid: facts.usesTableOid };
        return this.evaluate(copy, session, reading, plan, (work) => work());
      });
    } catch (error) {
      // A pooler, or pg_hba.conf, may let the role into no other database.
      if (hasCode(error, 'CONNECTION_FAILED') && error.kind === 'source') return undefined;
      throw error;
    } finally {
      await scratch.drop();
    }
  }

  private async evaluate(
    workspace: Workspace & { tables: HeldTable[] },
    session: Session,
    reading: Reading & { prober: SessionProber },
    plan: PlanTree | undefined,
    guarded: (work: () => Promise<void>) => Promise<void>,
  ): Promise<TableRead[]> {
    const { prober, facts } = reading;
    prober.hasRows = true;
    if ((await session.query(sql`SELECT WHERE current_setting('is_superuser')::bool`)).length > 0)
      await useSettings(session, QUIET_LOG);
    const { reads, settings: planning, warnings } = await provideRows(workspace, this.access, reading, plan);
    await this.names.store.close();
    for (const warning of warnings) this.job.warn(warning);
    const settings = { ...planning, ...(facts.hasHiddenReads && COUNTING_SCANS) };
    await guarded(() => this.job.step('compare', undefined, () => prober.stream('', settings, this.answer.add)));
    await this.answer.nameTypes(session);
    // In the order in which the query names them.
    const named = this.resolved.inputs.map(({ place }) => place.name);
    const rank = ({ place }: HeldTable): number =>
      named.includes(place.name) ? named.indexOf(place.name) : named.length;
    return [...reads].sort(([a], [b]) => rank(a) - rank(b)).map(([, read]) => read);
  }
}

/** A table that was stored or renamed after the version must not pass for a part of it. */
function checkLiveTables(job: Job, { request, latest, root }: StoreView, tables: TableName[]): void {
  const isStoredLater = isAmong(currentTables(latest).map(({ source }) => source));
  for (const table of request.asOf === undefined ? [] : tables) {
    const missing = `${displayName(table)} is not in version ${root.version} of the store`;
    if (isStoredLater(table))
      throw refused(
        'VERSION_NOT_FOUND',
        printable(`${missing}.`),
        'Use the name that it had then, or a later version.',
      );
    job.warn(`${missing}, so its live rows are read.`);
  }
}

/** Evaluates a query at the source's server, and leaves nothing there. */
export async function runQuery(job: Job, source: Session, request: QueryRequest, answer: Answer): Promise<TableRead[]> {
  const [parser, target] = await allOf([Parser.forServer(source), job.connect('target')]);
  const parsed = parseSelect(parser, request.text);
  await warnIfAtProvider(job, '--source', source, target);
  const names = new StoredNames(await StoreView.open(job, request, undefined, target), parser);
  await job.begin(source, 'write');
  answer.settings = await settingsOfPsql(source, process.env);
  const resolved = await resolveQuery(job, parser, source, names, parsed);
  checkLiveTables(job, names.store, resolved.liveTables);
  const read = await new Query(job, source, request, parser, names, resolved, answer).run(await names.definitions());
  await source.rollBack();
  return read;
}
