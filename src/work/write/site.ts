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
import type { RootTable } from '../../core/format/manifest/root.js';
import type { Census } from '../../db/provider/delta-rows.js';
import type { StoreEntries } from '../../db/provider/entries.js';
import type { ColumnSet } from '../../core/fds/column-set.js';
import type { Profile } from '../../core/fds/profile.js';
import type { AddedCounts } from '../../core/scheme/plan.js';
import type { RunBlocks } from '../../db/ledger/blocks.js';
import type { AddedRecord, Mode } from '../../db/ledger/runs.js';

/** What a command has once its tables are claimed. */
export interface Publication {
  job: Job;
  key: MasterKey;
  source: Session;
  /** In the transaction that will hold all of the command's writes. In place, it is `source`. */
  target: Session;
  /** The source's database. */
  origin: Omit<Manifest['source'], 'schema' | 'name'>;
  /** Changes to the target schema's entries, which are sent before the commit. */
  entries: StoreEntries;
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
  /** The manifest that a new one would replace, even if it is another source's. */
  superseded?: FoundManifest;
  /** What the root says of it. */
  listed?: RootTable;
  /** Whether the root or the ledger knows of a later version than `previous`. Only `sync` asks. */
  isOutdated?: boolean;
}

export interface KeptVersion extends OpenedManifest {
  indexes?: BuiltIndexes;
  /** The bytes of its sample of agreement patterns. */
  nearSample?: Buffer;
}

/** A version whose rows are written but not committed. */
export interface Version extends KeptVersion {
  mode: Mode;
  profile: Profile;
  /** Unknown to a delta that read only some blocks. */
  sourceBytes?: number;
  inserted: number;
  deleted: number;
  added: AddedCounts;
  addedRows: Iterable<Omit<AddedRecord, 'set'> & { set?: ColumnSet }>;
  blocks: RunBlocks;
}

export function nextGeneration({ superseded, listed }: Admitted): number {
  return Math.max(superseded?.manifest.generation ?? 0, listed?.generation ?? 0) + 1;
}

/** Takes rows in parts, each committed by itself, so that a run that is cut off can be resumed. */
export interface StagedTable {
  name: TableName;
  /** `note` describes the table with all the chunks that have been taken so far. */
  load(rows: AsyncIterable<Uint8Array>, note: () => OpenedManifest): Promise<number>;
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
  census?(table: Admitted): Promise<Census>;
  /** Whether `receive` should be told how many of the stored source rows go. */
  watchesDepartures?(table: Admitted): boolean;
  /** Call it before a delta deletes rows. Returns whether they must move to the history. */
  beginDeleting?(table: Admitted, departing: number): Promise<boolean>;
  findStaged?(table: Admitted): Promise<{ staged: StagedTable; note: OpenedManifest } | undefined>;
  /** Undefined if a load of that size is not worth resuming. */
  stage?(table: Admitted, bytes: number): Promise<StagedTable | undefined>;
  /** With `staged`, the rows are loaded there, and not through the receiver. */
  receive(table: Admitted, rowCount: number, departing?: number, staged?: StagedTable): Promise<Receiver>;
  noteVersion?(table: Admitted, version: Version): void;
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
