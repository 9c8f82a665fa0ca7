import { refused, tampered } from '../errors.js';
import { consultLedger, settleRuns } from '../ledger/consult.js';
import type { MasterKey } from '../manifest/master-key.js';
import type { SchemaRecord } from '../manifest/schema-record.js';
import { findRelation, type Relation } from '../postgres/catalog.js';
import type { Session } from '../postgres/session.js';
import { displayName, type TableName } from '../postgres/sql.js';
import { useCatalogSearchPath } from '../postgres/transaction.js';
import type { Job } from '../runtime/job.js';
import { Refusals } from '../runtime/refusals.js';
import { isExcludedBy, type TableChoice } from '../runtime/table-choice.js';
import { beginReading } from '../source/open-source.js';
import { reloadedMeanwhile } from '../source/reloads.js';
import type { Naming } from '../store/target-name.js';
import { findOnPath, findRecord, locateSchema, locateTable } from './locate.js';
import { type OpenStored, requireStored, warnOfOddities } from './open-stored.js';

/** One of a set's tables, while it is its turn. */
export interface Turn {
  job: Job;
  name: TableName;
  /** Rejects if the table or its manifest is damaged. */
  open: (despiteDamage?: boolean) => Promise<OpenStored>;
}

interface Located {
  tables: TableName[];
  record?: SchemaRecord;
}

async function locate(
  job: Job,
  session: Session,
  choice: TableChoice,
  naming: Naming,
  key: MasterKey,
): Promise<Located> {
  const onPath: (Relation | undefined)[] = [];
  for (const name of choice.names) onPath.push(await findOnPath(session, name));
  await job.begin(session, 'write');
  const located: Located =
    choice.schema === undefined ? { tables: [] } : await locateSchema(session, choice.schema, naming, key);
  const refusals = new Refusals();
  for (const [index, name] of choice.names.entries()) {
    const table = await refusals.check(session, name, () => locateTable(session, name, onPath[index], naming, key));
    if (table && !located.tables.some((other) => displayName(other) === displayName(table))) located.tables.push(table);
  }
  refusals.throwIfAny();
  const isExcluded = isExcludedBy(choice.excluded);
  const tables = located.tables.filter(({ schema, name }) => !isExcluded({ schema: choice.schema ?? schema, name }));
  if (tables.length === 0) throw refused('NOT_ENCRYPTED', '--exclude-table leaves no table.', 'Exclude fewer.');
  await consultLedger(job, (ledger) => settleRuns(ledger, session));
  await session.rollBack();
  return { ...located, tables };
}

/** A table may be later than its schema's record, if it was synced by itself. It cannot be earlier. */
function checkAgainstRecord(job: Job, { table, manifest }: OpenStored, record: SchemaRecord | undefined): void {
  const listed = record?.tables.find(({ name }) => name === table.name);
  if (!listed || listed.runId === manifest.runId) return;
  if (manifest.createdAt < listed.createdAt)
    throw tampered(`${displayName(table)} is an earlier version than the one that was stored with its schema.`);
  job.warn(`${displayName(table)} was encrypted by itself after its schema was, so its rows are of a later moment.`);
}

/** The encrypted tables that a job reads, in one snapshot of the provider's database. */
export class StoredSet {
  private constructor(
    private readonly job: Job,
    private session: Session,
    private readonly key: MasterKey,
    private readonly several: boolean,
    readonly tables: TableName[],
    /** For a schema that was encrypted as a whole. */
    public record?: SchemaRecord,
  ) {}

  static async open(job: Job, choice: TableChoice, naming: Naming, key: MasterKey): Promise<StoredSet> {
    const session = await job.connect('target');
    const { tables, record } = await locate(job, session, choice, naming, key);
    const set = new StoredSet(job, session, key, choice.several, tables, record);
    await set.takeSnapshot();
    if (!record) return set;
    // A run may have committed since the tables were looked for.
    set.record = await findRecord(session, naming.schema, record.source.schema, key);
    const namesOf = (listed?: SchemaRecord): string => JSON.stringify(listed?.tables.map(({ name }) => name));
    if (namesOf(set.record) !== namesOf(record))
      throw reloadedMeanwhile(session, `The schema "${record.source.schema}"`);
    return set;
  }

  /** Gives each table a turn, and frees what it took before the next. */
  async each<Result>(work: (turn: Turn) => Promise<Result>): Promise<Result[]> {
    const results: Result[] = [];
    for (const [index, job] of this.job.parts(this.tables.map(displayName), this.several).entries()) {
      const name = this.tables[index]!;
      results.push(await work({ job, name, open: (despiteDamage) => this.openTable(job, name, despiteDamage) }));
      await job.cleanUp();
    }
    return results;
  }

  /** Lets go of the provider, once nothing more will be read. */
  close(): Promise<void> {
    return this.job.disconnect(this.session);
  }

  private async takeSnapshot(): Promise<void> {
    const relations: Relation[] = [];
    for (const name of this.tables) {
      const relation = await findRelation(this.session, name);
      if (relation) relations.push(relation);
    }
    await beginReading(this.session, relations, this.job);
  }

  private async openTable(job: Job, name: TableName, despiteDamage = false): Promise<OpenStored> {
    // Finding one table damaged in the middle of its COPY ends the connection.
    if (!this.session.isUsable) {
      await this.close();
      this.session = await this.job.connect('target');
      await this.takeSnapshot();
    }
    await useCatalogSearchPath(this.session);
    const stored = await requireStored(this.session, name, this.key, despiteDamage);
    if (!despiteDamage) checkAgainstRecord(job, stored, this.record);
    warnOfOddities(job, stored);
    return stored;
  }
}
