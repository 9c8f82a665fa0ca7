import { refused, tampered } from '../../core/errors.js';
import { precedes } from '../../core/format/manifest/manifest.js';
import type { MasterKey } from '../../core/format/manifest/master-key.js';
import type { SchemaRecord } from '../../core/format/manifest/schema-record.js';
import type { Job } from '../../db/job/job.js';
import { Refusals } from '../../db/job/refusals.js';
import { isTakenBy, type TableChoice } from '../../db/job/table-choice.js';
import type { Relation } from '../../db/postgres/catalog.js';
import type { Session } from '../../db/postgres/session.js';
import { displayName, type TableName } from '../../db/postgres/sql.js';
import type { Naming } from '../../db/provider/target-name.js';
import { findOnPath, type Located, locateScope, locateTable } from './locate.js';
import type { OpenStored } from './open-stored.js';
import { type Currency, StoreView, type ViewOptions } from './store-view.js';

/** One of a set's tables, while it is its turn. */
export interface Turn {
  job: Job;
  name: TableName;
  /** Rejects if the table or its manifest is damaged. With `despiteDamage` it warns of what it can get past. */
  open: (despiteDamage?: boolean) => Promise<OpenStored>;
  currency: (stored: OpenStored) => Promise<Currency>;
  /** Whether it was written after the set's record, so that its columns may differ. */
  isLater: (stored: OpenStored) => boolean;
}

async function locate(view: StoreView, choice: TableChoice, onPath: (Relation | undefined)[]): Promise<Located> {
  const refusals = new Refusals();
  const named = await refusals.checkEach(view.session, choice.names, String, (name, index) =>
    locateTable(view, name, onPath[index]),
  );
  refusals.throwIfAny();
  const distinct = new Map((named as TableName[]).map((table) => [displayName(table), table]));
  const located = choice.scope
    ? await locateScope(view, choice, choice.scope)
    : { tables: [...distinct.values()].filter(isTakenBy(choice)) };
  if (located.tables.length > 0) return located;
  throw refused('NOT_ENCRYPTED', 'No stored table is left.', 'Exclude fewer, or choose other schemas.');
}

/** Whether the table was written after its schema's record. Before format 4, the record has its run. */
function isLater({ table, manifest }: OpenStored, { record, listed }: Located): boolean {
  const runId = record?.tables.find(({ name }) => name === table.name)?.runId;
  return runId === undefined ? (listed?.laterTables?.includes(table.name) ?? false) : runId !== manifest.runId;
}

function checkAgainstRecord(job: Job, stored: OpenStored, located: Located): void {
  if (!isLater(stored, located)) return;
  const { table, manifest } = stored;
  const createdAt = located.record?.tables.find(({ name }) => name === table.name)?.createdAt;
  if (createdAt !== undefined && precedes(manifest, { createdAt }))
    throw tampered(`${displayName(table)} is an earlier version than the one that was stored with its schema.`);
  job.warn(`${displayName(table)} was encrypted by itself after its schema was, so its rows are of a later moment.`);
}

/** The encrypted tables that a job was asked for, in one version of the store. */
export class StoredSet {
  private constructor(
    private readonly job: Job,
    readonly view: StoreView,
    readonly choice: TableChoice,
    private located: Located,
  ) {}

  static async open(
    job: Job,
    choice: TableChoice,
    naming: Naming,
    key: MasterKey,
    options: ViewOptions = {},
  ): Promise<StoredSet> {
    const session = await job.connect('target');
    const onPath: (Relation | undefined)[] = [];
    for (const name of choice.names) onPath.push(await findOnPath(session, name));
    let located!: Located;
    const choose = async (view: StoreView): Promise<TableName[]> =>
      (located = await locate(view, choice, onPath)).tables;
    const view = await StoreView.open(
      job,
      { naming, key, asOf: options.asOf, isLenient: options.isLenient },
      choose,
      session,
    );
    return new StoredSet(job, view, choice, located);
  }

  static async of(
    job: Job,
    session: Session,
    located: Located,
    how: { choice: TableChoice; naming: Naming; key: MasterKey },
  ): Promise<StoredSet> {
    const view = await StoreView.open(job, how, () => Promise.resolve(located.tables), session);
    return new StoredSet(job, view, how.choice, located);
  }

  get tables(): TableName[] {
    return this.located.tables;
  }

  /** For schemas that were encrypted as a whole. It may list more tables than were chosen. */
  get record(): SchemaRecord | undefined {
    return this.located.record;
  }

  get address(): string {
    return this.view.session.address;
  }

  /** For tables that were named: sets `record` to the latest that lists them all, if one does. */
  async findRecord(): Promise<SchemaRecord | undefined> {
    for (const listed of this.record ? [] : this.view.root.records.toReversed()) {
      const record = await this.view.record(listed);
      const names = new Set(record.tables.map(({ name }) => name));
      if (this.tables.every(({ schema, name }) => schema === this.view.place.schema && names.has(name))) {
        this.located = { ...this.located, record, listed };
        break;
      }
    }
    return this.record;
  }

  /** A turn may be taken more than once. */
  turns(): Turn[] {
    return this.job.parts(this.tables.map(displayName), this.choice.several).map((job, index) => {
      const name = this.tables[index]!;
      return {
        job,
        name,
        open: (despiteDamage = false) => this.openTable(job, name, despiteDamage),
        currency: (stored) => this.view.currency(stored),
        isLater: (stored) => isLater(stored, this.located),
      };
    });
  }

  /** Gives each table a turn, and frees what it took before the next. */
  async each<Result>(work: (turn: Turn) => Promise<Result>): Promise<Result[]> {
    const results: Result[] = [];
    for (const turn of this.turns()) results.push(await turn.job.turn(() => work(turn)));
    return results;
  }

  close(): Promise<void> {
    return this.view.close();
  }

  private async openTable(job: Job, name: TableName, despiteDamage: boolean): Promise<OpenStored> {
    const { listed } = this.located;
    const isOfRecord = listed !== undefined && !listed.laterTables?.includes(name.name);
    const stored = await this.view.open(name, despiteDamage, job, isOfRecord);
    if (this.view.request.asOf !== undefined && stored.manifest.definition)
      throw refused('VERSION_NOT_FOUND', `${displayName(name)} is encrypted in place.`, 'Leave --as-of out.');
    if (!despiteDamage) checkAgainstRecord(job, stored, this.located);
    const currency = despiteDamage ? await this.view.currency(stored) : 'current';
    if (typeof currency === 'object') job.warn(currency.problem);
    return stored;
  }
}
