import type { Manifest } from '../../../core/format/manifest/manifest-schema.js';
import type { Job } from '../../../db/job/job.js';
import type { Parser } from '../../../db/postgres/parser.js';
import type { Session, TextRows } from '../../../db/postgres/session.js';
import type { TableName } from '../../../db/postgres/sql.js';
import type { Stored } from '../../read/read-stored.js';
import { Turns } from './turns.js';

// What the evaluator works with: tables that take stored rows, the connection on which a statement will run, and the store.

/** A stored table, and the table that holds some of its rows. A statement gets the same answer from any rows beyond those it needs. */
export class HeldTable {
  isWhole = false;
  /** The stored rows that are held, while they are not all. */
  readonly numbers = new Set<number>();
  /** Two loads at once would bring a row twice. */
  readonly loads = new Turns();

  constructor(
    /** Where it is stored. */
    readonly place: TableName,
    public manifest: Manifest,
    readonly relation: TableName,
    /** Those that are decrypted. */
    readonly columns: string[],
    /** Its extension has put rows of its own there, which must stay. So it is loaded once, whole. */
    readonly isOfExtension = false,
    /** It is one plain table, and may stand for a source with partitions or heirs. */
    readonly hidesFamily = false,
  ) {}

  get rowCount(): number {
    return this.isWhole ? this.manifest.rows.source : this.numbers.size;
  }
}

export interface Workspace {
  readonly parser: Parser;
  /** See `Indexed`. */
  readonly isBytewise: boolean;
  /** The table that a relation in a plan is, or is a partition of. */
  tableOf(relation: TableName): HeldTable | undefined;
  /** By OID, the relations that hold stored rows and that a function can name. */
  readonly reachable: Map<number, HeldTable>;
  /** The job that writes. A statement that is cancelled does not stop it. */
  readonly writer: Job;
  /** Runs `work` on the session that may write to the tables. Its rows are there for the statement afterwards. */
  write(work: (session: Session) => Promise<void>): Promise<void>;
}

export type Settings = Record<string, string>;

/** Both methods run under the settings that the statement will have, are read-only, and leave no trace. */
export interface Prober {
  ask(text: string, values: (string | null)[], settings: Settings): Promise<TextRows>;
  /** Runs the statement itself, with its parameters, behind a prefix such as EXPLAIN. An error is the statement's own. */
  run(prefix: string, settings: Settings): Promise<TextRows>;
}

export interface StoreAccess {
  /** False reads whole tables. */
  readonly useIndexes: boolean;
  readonly threads: number;
  /** What `work` gives to its job is freed when it ends. */
  withStored<T>(table: HeldTable, work: (job: Job, stored: Stored) => Promise<T>): Promise<T>;
}
