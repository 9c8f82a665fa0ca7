import type { RunLog, RunRecord } from '../../db/ledger/run-log.js';
import type { BuiltIndexes } from '../../db/provider/lookup-index/build-index.js';
import type { Manifest } from '../../core/format/manifest/manifest-schema.js';
import type { OpenedManifest } from '../../core/format/manifest/manifest.js';
import type { MasterKey } from '../../core/format/manifest/master-key.js';
import type { Session } from '../../db/postgres/session.js';
import type { TableName } from '../../db/postgres/sql.js';
import type { Job } from '../../db/job/job.js';
import type { Refusals } from '../../db/job/refusals.js';
import type { ChosenTable } from '../../db/source/list-scope.js';
import type { OpenTable } from '../../db/source/open-table.js';
import type { OldTable } from '../../db/provider/replace-table.js';
import type { FoundManifest } from '../read/open-stored.js';

/** What a command has once its tables are claimed. */
export interface Publication {
  job: Job;
  key: MasterKey;
  source: Session;
  /** In the transaction that will hold all of the command's writes. In place, it is `source`. */
  target: Session;
  /** The source's database. */
  origin: Omit<Manifest['source'], 'schema' | 'name'>;
  log: RunLog;
  refusals: Refusals;
}

/** One table, which no other run can write. */
export interface ClaimedTable {
  /** The table's own part of the job. */
  job: Job;
  record: RunRecord;
  relation: ChosenTable;
  origin: Manifest['source'];
  /** Where its ciphertext goes. */
  name: TableName;
}

/** A table that is locked and described, and that nothing has refused. */
export interface Admitted extends ClaimedTable {
  table: OpenTable;

  /** The stored table, and its manifest if it can be built on. */
  old?: OldTable;
  previous?: FoundManifest;
  /** Whether the ledger knows of a later version than `previous`. Only `sync` asks. */
  isOutdated?: boolean;
}

export interface KeptVersion extends OpenedManifest {
  indexes?: BuiltIndexes;
}

/** Takes one table's new version, within the target's transaction. */
export interface Receiver {
  load: (rows: AsyncIterable<Uint8Array>) => Promise<number>;
  /** Call it once the rows are loaded. */
  keep(version: KeptVersion): Promise<void>;
}

/** Where versions go: to a provider, or in the place of their sources. */
export interface Site {
  /** Locks and describes the tables, and leaves out those that it adds to the refusals. */
  admit(claims: ClaimedTable[]): Promise<Admitted[]>;
  /** The last row has been read from the source. */
  leaveSource(): Promise<void>;
  receive(table: Admitted, rowCount: number): Promise<Receiver>;
  /** Takes the locks that block readers, so it comes just before the commit. */
  finish(): Promise<void>;
  /** After the commit. */
  conclude?(): Promise<void>;
}

/** A kind of site. */
export interface Destination {
  inPlace: boolean;
  /** The tables to work on. */
  choose(source: Session, refusals: Refusals, key: MasterKey): Promise<ChosenTable[]>;
  open(publication: Publication): Site;
}
