import { sql } from 'kysely';
import { refused, tampered } from '../../core/errors.js';
import { consultLedger, settleRuns } from '../../db/ledger/consult.js';
import type { MasterKey } from '../../core/format/manifest/master-key.js';
import { describeSchemas, type SchemaRecord, schemasOfRecord } from '../../core/format/manifest/schema-record.js';
import { describeRelations, type Relation } from '../../db/postgres/catalog.js';
import type { Session } from '../../db/postgres/session.js';
import { displayName, type TableName } from '../../db/postgres/sql.js';
import { useCatalogSearchPath } from '../../db/postgres/transaction.js';
import type { Job } from '../../db/job/job.js';
import { Refusals } from '../../db/job/refusals.js';
import { isTakenBy, type TableChoice } from '../../db/job/table-choice.js';
import { beginReading } from '../../db/source/open-source.js';
import { reloadedMeanwhile } from '../../db/source/reloads.js';
import type { Naming } from '../../db/provider/target-name.js';
import { findOnPath, findRecord, type Located, locateScope, locateTable } from './locate.js';
import { type OpenStored, requireStored, warnOfOddities } from './open-stored.js';

/** One of a set's tables, while it is its turn. */
export interface Turn {
  job: Job;
  name: TableName;
  /** Rejects if the table or its manifest is damaged. */
  open: (despiteDamage?: boolean) => Promise<OpenStored>;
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
  const refusals = new Refusals();
  const named = await refusals.checkEach(session, choice.names, String, (name, index) =>
    locateTable(session, name, onPath[index], naming, key),
  );
  refusals.throwIfAny();
  const distinct = new Map((named as TableName[]).map((table) => [displayName(table), table]));
  const located = choice.scope
    ? await locateScope(session, choice, choice.scope, naming, key)
    : { tables: [...distinct.values()].filter(isTakenBy(choice)) };
  if (located.tables.length === 0)
    throw refused('NOT_ENCRYPTED', 'No stored table is left.', 'Exclude fewer, or choose other schemas.');
  await consultLedger(job, (ledger) => settleRuns(ledger, session));
  await session.rollBack();
  return located;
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
    readonly choice: TableChoice,
    readonly tables: TableName[],
    /** For schemas that were encrypted as a whole. It may list more tables than were chosen. */
    public record?: SchemaRecord,
  ) {}

  static async open(job: Job, choice: TableChoice, naming: Naming, key: MasterKey): Promise<StoredSet> {
    const session = await job.connect('target');
    return StoredSet.of(job, session, await locate(job, session, choice, naming, key), { choice, naming, key });
  }

  /** `session` has found the tables, and is in no transaction. */
  static async of(
    job: Job,
    session: Session,
    { tables, record }: Located,
    how: { choice: TableChoice; naming: Naming; key: MasterKey },
  ): Promise<StoredSet> {
    const { choice, naming, key } = how;
    const set = new StoredSet(job, session, key, choice, tables, record);
    await set.takeSnapshot();
    if (!record) return set;
    // A run may have committed since the tables were looked for.
    set.record = await findRecord(session, naming.schema, schemasOfRecord(record), key);
    const namesOf = (listed?: SchemaRecord): string => JSON.stringify(listed?.tables.map(({ name }) => name));
    if (namesOf(set.record) !== namesOf(record))
      throw reloadedMeanwhile(session, `A table of ${describeSchemas(schemasOfRecord(record))}`);
    return set;
  }

  /** A turn may be taken more than once. */
  turns(): Turn[] {
    return this.job.parts(this.tables.map(displayName), this.choice.several).map((job, index) => {
      const name = this.tables[index]!;
      return { job, name, open: (despiteDamage) => this.openTable(job, name, despiteDamage) };
    });
  }

  /** Gives each table a turn, and frees what it took before the next. */
  async each<Result>(work: (turn: Turn) => Promise<Result>): Promise<Result[]> {
    const results: Result[] = [];
    for (const turn of this.turns()) results.push(await turn.job.turn(() => work(turn)));
    return results;
  }

  get address(): string {
    return this.session.address;
  }

  /** Lets go of the provider, once nothing more will be read. */
  close(): Promise<void> {
    return this.job.disconnect(this.session);
  }

  private async takeSnapshot(): Promise<void> {
    const relations = await describeRelations(this.session, this.tables, sql`NULL`);
    await beginReading(
      this.session,
      relations.filter((relation) => relation !== undefined),
      this.job,
    );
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
