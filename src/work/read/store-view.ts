// The one way to read a store: one snapshot of the provider, at one authenticated version.
import { sql } from 'kysely';
import { changedMeanwhile, F2Error, hasCode, outdated, tampered } from '../../core/errors.js';
import type { MasterKey } from '../../core/format/manifest/master-key.js';
import {
  currentTables,
  hashOfRoot,
  type Root,
  type RootRecord,
  type RootTable,
} from '../../core/format/manifest/root.js';
import type { SchemaRecord } from '../../core/format/manifest/schema-record.js';
import type { Job } from '../../db/job/job.js';
import type { AsOfOptions } from '../../db/job/options.js';
import { askIfOutdated, consultLedger, settleRuns } from '../../db/ledger/consult.js';
import type { Pin } from '../../db/ledger/pins.js';
import { describeRelations } from '../../db/postgres/catalog.js';
import type { Session } from '../../db/postgres/session.js';
import { displayName, isAmong, type TableName } from '../../db/postgres/sql.js';
import type { Naming } from '../../db/provider/target-name.js';
import { beginReading } from '../../db/source/open-source.js';
import { listReadable, type ListedTable } from './locate.js';
import { openEarlier, standing } from './open-listed.js';
import { fitsRows, type OpenStored, requireStored, warnOfOddities } from './open-stored.js';
import { type AsOf, chooseVersion, openEarlierRoots, parseAsOf } from './root/as-of.js';
import { readRecord } from './root/records.js';
import {
  askForPins,
  describeDiscrepancy,
  judgeRoot,
  readSealedRoot,
  ROLLBACK_UNCHECKED,
  type StorePlace,
  type StoreState,
} from './root/store-state.js';
import { surveyStore } from './root/survey.js';

export interface ViewOptions extends AsOfOptions {
  /** For a salvage or a verdict: open a store that is rolled back or whose root is damaged, and let `currency` say so. */
  isLenient?: boolean;
}

export interface ViewRequest extends ViewOptions {
  naming: Naming;
  key: MasterKey;
}

/**
 * Whether a table is the one that the ledger knows. It is `unchecked` with no ledger that knows the store.
 * A problem with no remedy does not keep it from being read.
 */
export type Currency = 'current' | 'unchecked' | { problem: string; remedy?: string };

/** One version of a store, as a session sees it. */
interface Version extends StoreState {
  /** The version that is read. */
  root: Root;
  latest: Root;
  /** The store has no root, so this one was worked out from its manifests. */
  isSurveyed: boolean;
}

const ATTEMPTS = 5;
const AFTER_REPLAY = 'Run sync to store it again. decrypt --salvage gives the rows that the provider has.';
const AFTER_ROLLBACK =
  'Run sync to store the source again. To read what the provider has, give --as-of with its number.';

/** A table was dropped or replaced while its lock was awaited. */
const isOvertaken = (error: unknown): boolean =>
  hasCode(error, 'TABLE_CHANGED') || (error instanceof F2Error && ['42P01', '40P01'].includes(error.sqlState ?? ''));

export class StoreView {
  /** The tables that were asked for, which are locked. By default they are all that are current, those in place too. */
  tables: ListedTable[] = [];
  readonly place: StorePlace;
  private version!: Version;
  private pins?: Pin[];
  private readonly asOf?: AsOf;

  private constructor(
    private readonly job: Job,
    public session: Session,
    readonly request: ViewRequest,
  ) {
    this.place = { schema: request.naming.schema, key: request.key };
    this.asOf = request.asOf === undefined ? undefined : parseAsOf(request.asOf);
  }

  /** `choose` may be asked again if a sync commits meanwhile. `session` is at the target, and in no transaction. */
  static async open(
    job: Job,
    request: ViewRequest,
    choose: (view: StoreView) => Promise<ListedTable[]> = listReadable,
    session?: Session,
  ): Promise<StoreView> {
    const view = new StoreView(job, session ?? (await job.connect('target')), request);
    for (let attempt = 1; ; attempt++) {
      try {
        await view.begin(choose);
        break;
      } catch (error) {
        if (attempt === ATTEMPTS || !isOvertaken(error)) throw error;
        await view.session.rollBack();
      }
    }
    view.refuseRollback();
    return view;
  }

  get root(): Root {
    return this.version.root;
  }

  /** The latest version, whichever is read. */
  get latest(): Root {
    return this.version.latest;
  }

  /** Undefined for a store that has no root. */
  get number(): number | undefined {
    return this.isSurveyed ? undefined : this.root.version;
  }

  get isSurveyed(): boolean {
    return this.version.isSurveyed;
  }

  get isEarlier(): boolean {
    return this.version.root !== this.version.latest;
  }

  /** It changes with each commit that changes what is read. */
  get id(): string {
    const { root, isSurveyed } = this.version;
    const parts = isSurveyed ? [...currentTables(root), ...root.records].map(({ runId }) => runId) : [root.runId];
    return [...parts, ...this.tables.flatMap(({ inPlaceRunId }) => inPlaceRunId ?? [])].join();
  }

  /** Whether nothing has been committed since the snapshot. `other` is at the target, in a transaction of its own. */
  async isLatest(other: Session): Promise<boolean> {
    const [sealed, { found }] = [await readSealedRoot(other, this.place), this.version];
    const hasOnlyRoot = this.tables.every(({ inPlaceRunId }) => inPlaceRunId === undefined);
    return (
      hasOnlyRoot && sealed !== undefined && found !== undefined && hashOfRoot(sealed) === hashOfRoot(found.sealed)
    );
  }

  async record(listed: RootRecord): Promise<SchemaRecord> {
    return (await readRecord(this.session, this.place, listed)).record;
  }

  /** The latest first. */
  async records(): Promise<SchemaRecord[]> {
    const records: SchemaRecord[] = [];
    for (const listed of this.root.records.toReversed()) if (!listed.isLost) records.push(await this.record(listed));
    return records;
  }

  /**
   * Rejects unless the provider has the very table that this version names. `job` gets the warnings. A table that
   * `wasStoredWithSchema` is no older version of anything by itself, so another in its place is damage.
   */
  async open(name: TableName, despiteDamage = false, job = this.job, wasStoredWithSchema = false): Promise<OpenStored> {
    await this.reconnectIfEnded();
    const { session, place } = this;
    const listed = this.listed(name);
    const stored =
      this.isEarlier && listed
        ? await openEarlier(session, place, listed)
        : await requireStored(session, name, place.key, despiteDamage);
    if (this.asOf !== undefined && stored.manifest.definition)
      job.warn(`${displayName(name)} is encrypted in place and has no versions, so --as-of does not apply to it.`);
    const isOther = !despiteDamage && this.isRooted(stored) && standing(stored, listed) === 'unlisted';
    if (isOther && wasStoredWithSchema)
      throw tampered(`${displayName(name)} is not the version that was stored with its schema.`, AFTER_REPLAY);
    if (isOther && !(await fitsRows(session, stored.table, stored)))
      throw tampered(`The manifest of ${displayName(name)} is not that of its rows.`);
    if (listed?.state === 'left')
      job.warn(`The source of ${displayName(name)} has gone, so these are its rows as they were last stored.`);
    warnOfOddities(job, stored);
    if (!this.request.isLenient && !despiteDamage) this.tell(await this.currency(stored));
    return stored;
  }

  async currency(stored: OpenStored): Promise<Currency> {
    if (this.isRooted(stored)) {
      if (standing(stored, this.listed(stored.table)) !== 'unlisted') return this.rootCurrency();
      const [table, run] = [displayName(stored.table), stored.manifest.runId];
      const problem = `The provider serves ${table} as run ${run} wrote it, which is not how version ${this.root.version} of the store has it.`;
      return { problem, remedy: AFTER_REPLAY };
    }
    const problems = await askIfOutdated(this.job, this.session, [stored.manifest]);
    return problems === undefined
      ? 'unchecked'
      : problems[0] === undefined
        ? 'current'
        : { problem: problems[0], remedy: AFTER_REPLAY };
  }

  /** For a lenient view. */
  warnOfRollback(): void {
    const currency = this.rootCurrency();
    if (currency === 'unchecked') this.job.note(ROLLBACK_UNCHECKED);
    else if (currency !== 'current') this.job.warn(currency.problem);
  }

  /** Lets go of the provider, once nothing more will be read. */
  close(): Promise<void> {
    return this.job.disconnect(this.session);
  }

  private listed({ schema, name }: TableName): RootTable | undefined {
    return schema === this.place.schema ? this.root.tables.find((table) => table.name === name) : undefined;
  }

  private isRooted({ manifest }: OpenStored): boolean {
    return !this.isSurveyed && !manifest.definition;
  }

  private rootCurrency(): Currency {
    const { discrepancy, isPinned } = this.version;
    if (!discrepancy) return isPinned ? 'current' : 'unchecked';
    // A version that is asked for by its number, or that has been replaced, does not claim to be the latest.
    const isKnowinglyOld = discrepancy.kind === 'earlier' && (this.isEarlier || typeof this.asOf === 'number');
    if (isKnowinglyOld) return 'current';
    const remedy = {
      missing: undefined,
      earlier: AFTER_ROLLBACK,
      foreign: 'Check --target. To read it all the same, give --no-ledger.',
    };
    return { problem: describeDiscrepancy(this.version, this.place.schema), remedy: remedy[discrepancy.kind] };
  }

  private tell(currency: Currency): void {
    if (currency === 'unchecked') this.job.note(ROLLBACK_UNCHECKED);
    if (typeof currency === 'string') return;
    if (currency.remedy !== undefined) throw outdated(currency.problem, currency.remedy);
    this.job.warn(`${currency.problem} The ledger's copy was used.`);
  }

  private refuseRollback(): void {
    const isInPlaceOnly = this.tables.length > 0 && this.tables.every(({ schema }) => schema !== this.place.schema);
    if (!this.request.isLenient && !this.isSurveyed && !isInPlaceOnly) this.tell(this.rootCurrency());
  }

  private async begin(choose: (view: StoreView) => Promise<ListedTable[]>): Promise<void> {
    const { job, session } = this;
    this.pins = await askForPins(job, this.place);
    await job.begin(session, 'write');
    await this.readVersion();
    const locked = (this.tables = await choose(this));
    if (this.pins) await consultLedger(job, (ledger) => settleRuns(ledger, session));
    await session.rollBack();

    await this.takeSnapshot();
    if (await this.isLatest(session)) return;
    await this.readVersion();
    this.tables = await choose(this);
    if (!this.tables.every(isAmong(locked)))
      throw changedMeanwhile('target', 'The store gained tables as it was opened.');
  }

  private async readVersion(): Promise<void> {
    const { session, place, asOf } = this;
    const state = judgeRoot(
      await readSealedRoot(session, place),
      session.address,
      place,
      this.pins,
      this.request.isLenient,
    );
    const known = state.found ?? state.discrepancy?.pinned;
    const latest = known?.root ?? (await surveyStore(session, place.schema, place.key, false));
    // With the wrong key nothing opens, and opening a table will say so.
    const chosen = asOf === undefined || latest.version === 0 ? latest : chooseVersion(latest, asOf);
    const [root = latest] = chosen === latest ? [] : await openEarlierRoots(session, place, [chosen]);
    this.version = { ...state, root, latest, isSurveyed: !known };
  }

  private async takeSnapshot(): Promise<void> {
    // In the order in which a commit takes its locks.
    const tables = this.tables.toSorted((a, b) => (a.name < b.name ? -1 : 1));
    const relations = await describeRelations(this.session, tables, sql`NULL`);
    await beginReading(
      this.session,
      relations.filter((relation) => relation !== undefined),
      this.job,
    );
  }

  /** Finding one table damaged in the middle of its COPY ends the connection. */
  private async reconnectIfEnded(): Promise<void> {
    if (this.session.isUsable) return;
    await this.close();
    this.session = await this.job.connect('target');
    await this.takeSnapshot();
    if (this.version.found && (await readSealedRoot(this.session, this.place))?.runId !== this.version.found.root.runId)
      throw changedMeanwhile('target', 'The store was written while its connection was made anew.');
  }
}
